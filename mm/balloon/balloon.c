/* A balloon's target and statistics. pages.c has the pages in it. */
#include "mm/balloon/state.h"
#include "mm/core/block.h"
#include "mm/core/waiters.h"

/* An inflation that gains less than STALL_PAGES in this time has stalled. */
#define AUTO_STALL_MS 3000
#define MANUAL_STALL_MS 6000
#define STALL_PAGES 256
#define IGNORE_MS 10000
#define STRUGGLE_MS 60000
#define GIVE_UP_MS (MANUAL_STALL_MS + 1000)
#define STATS_WAIT_MS 1000
#define WAIT_STEP_MS 100

void balloon_move_target(struct guest *guest, uint64_t target)
{
	struct balloon *balloon = guest->balloon;

	assert_locked(&balloon->lock);
	if (balloon->target == target)
		return;
	balloon->target = target;
	balloon->target_seen = false;
	doorbell_ring(balloon->doorbell);
	pthread_cond_broadcast(&balloon->changed);
	guest->pool->ops->wake_balloon_policy(guest->pool);
	/* A fault that waits may now use the reserve. */
	waiters_wake_guest(guest);
}

void balloon_retarget(struct guest *guest, uint64_t target)
{
	guest->balloon->asked_ms = guest->balloon->progress_ms = now_ms();
	guest->balloon->progress_mark = guest->stats[STAT_BALLOONED];
	balloon_move_target(guest, target);
}

uint64_t balloon_margin(const struct guest *guest)
{
	return MAX(BALLOON_MIN_MARGIN, guest->config.nr_pages / 16);
}

void balloon_back_off(struct guest *guest)
{
	struct balloon *balloon = guest->balloon;
	uint64_t ballooned = guest->stats[STAT_BALLOONED];

	balloon_retarget(guest, excess(MIN(balloon->target, ballooned), balloon_margin(guest)));
	balloon->struggle_until_ms = now_ms() + STRUGGLE_MS;
	pool_count(guest->pool, COUNT_balloon_backoff, 1);
}

static bool is_paused(const struct guest *guest)
{
	return guest->stopped || guest->nr_paused;
}

static uint64_t difference(uint64_t a, uint64_t b)
{
	return a > b ? a - b : b - a;
}

bool balloon_check_progress(struct guest *guest)
{
	struct balloon *balloon = guest->balloon;
	uint64_t ballooned = guest->stats[STAT_BALLOONED];

	if (!balloon->has_driver || ballooned >= balloon->target)
		return false;
	if (is_paused(guest) || ballooned >= balloon->progress_mark + STALL_PAGES) {
		balloon->progress_ms = now_ms();
		balloon->progress_mark = ballooned;
	} else if (now_ms() >
		   balloon->progress_ms + (balloon->manual ? MANUAL_STALL_MS : AUTO_STALL_MS)) {
		balloon_retarget(guest, ballooned);
		balloon->ignore_until_ms = now_ms() + IGNORE_MS;
		return false;
	}
	return !is_paused(guest);
}

int balloon_set_size(struct guest *guest, uint64_t keep_pages, struct error *error)
{
	struct balloon *balloon = guest->balloon;

	if (guest->config.pin && keep_pages < guest->config.nr_pages)
		return fail(error, EPERM, "%s was started with --pin, so its memory stays",
			    guest->config.name);
	pthread_mutex_lock(&balloon->lock);
	balloon->manual = true;
	balloon->reserve_used = 0; /* even a paused guest gets another chance */
	balloon->wanted = excess(guest->config.nr_pages, keep_pages);
	balloon_retarget(guest, balloon->wanted);
	pthread_mutex_unlock(&balloon->lock);
	waiters_wake_guest(guest);
	return 0;
}

void balloon_set_auto(struct guest *guest)
{
	pthread_mutex_lock(&guest->balloon->lock);
	guest->balloon->manual = false;
	guest->balloon->wanted = 0;
	pthread_mutex_unlock(&guest->balloon->lock);
	guest->pool->ops->wake_balloon_policy(guest->pool);
}

static int explain_shortfall(struct guest *guest, uint64_t wanted, bool has_driver,
			     struct error *error)
{
	const char *why = "it would go no further";

	if (guest->killed)
		why = "it has ended";
	else if (is_paused(guest))
		why = "it is paused, and will follow the target when it runs";
	else if (!has_driver)
		why = "it has no balloon driver, and will follow the target when it loads one";
	return fail(error, ETIMEDOUT, "%s reached %s, not %s: %s", guest->config.name,
		    PAGES_TEXT(guest->config.nr_pages - guest->stats[STAT_BALLOONED]),
		    PAGES_TEXT(guest->config.nr_pages - wanted), why);
}

int balloon_wait(struct guest *guest, struct progress *progress, struct error *error)
{
	struct balloon *balloon = guest->balloon;
	bool go_on = true;

	pthread_mutex_lock(&balloon->lock);
	uint64_t wanted = balloon->wanted, total = difference(guest->stats[STAT_BALLOONED], wanted);
	uint64_t left = total, mark = total, deadline_ms = now_ms() + GIVE_UP_MS;

	while (left && go_on && balloon->target == wanted && now_ms() < deadline_ms &&
	       !guest->killed && !guest->stopped) {
		cond_wait_until(&balloon->changed, &balloon->lock, now_ms() + WAIT_STEP_MS);
		balloon_check_progress(guest);
		left = difference(guest->stats[STAT_BALLOONED], wanted);
		if (left + STALL_PAGES <= mark) {
			mark = left;
			deadline_ms = now_ms() + GIVE_UP_MS;
		}
		pthread_mutex_unlock(&balloon->lock);
		go_on = progress_step(progress, excess(total, left), total);
		pthread_mutex_lock(&balloon->lock);
		left = difference(guest->stats[STAT_BALLOONED], wanted);
	}
	bool has_driver = balloon->has_driver;

	pthread_mutex_unlock(&balloon->lock);
	balloon_flush(guest);
	if (!go_on)
		return fail(error, EINTR, "interrupted; the target stands");
	return left ? explain_shortfall(guest, wanted, has_driver, error) : 0;
}

void balloon_ask_stats(struct guest *guest)
{
	assert_locked(&guest->balloon->lock);
	guest->balloon->stats_asked_ms = now_ms();
	guest->balloon->stats_wanted = true;
	doorbell_ring(guest->balloon->doorbell);
}

struct balloon_stats balloon_fresh_stats(struct guest *guest)
{
	struct balloon *balloon = guest->balloon;

	pthread_mutex_lock(&balloon->lock);
	if (balloon->has_stats && !is_paused(guest)) {
		uint64_t asked_ms = now_ms(), before = balloon->nr_stats_received;

		balloon_ask_stats(guest);
		while (balloon->nr_stats_received == before &&
		       cond_wait_until(&balloon->changed, &balloon->lock, asked_ms + STATS_WAIT_MS))
			;
	}
	struct balloon_stats stats = balloon->stats;

	pthread_mutex_unlock(&balloon->lock);
	return stats;
}

void balloon_put_stats(struct guest *guest, const struct balloon_stats *stats)
{
	struct balloon *balloon = guest->balloon;

	pthread_mutex_lock(&balloon->lock);
	balloon->stats = *stats;
	balloon->stats.time_ms = now_ms();
	balloon->stats.nr_ballooned = guest->stats[STAT_BALLOONED];
	balloon->stats.nr_in_pool = guest_used_pages(guest);
	balloon->nr_stats_received++;
	pthread_cond_broadcast(&balloon->changed);
	pthread_mutex_unlock(&balloon->lock);
}

void balloon_attach(struct guest *guest, bool has_stats, bool tells_first)
{
	struct balloon *balloon = guest->balloon;

	pthread_mutex_lock(&balloon->lock);
	balloon->has_driver = true;
	balloon->has_stats = has_stats;
	balloon->tells_first = tells_first;
	bitmap_assign(guest->pool->balloon_drivers.ids, guest->id, true);
	balloon_retarget(guest, balloon->target);
	pthread_mutex_unlock(&balloon->lock);
	guest->pool->ops->wake_balloon_policy(guest->pool);
}

void balloon_reset(struct guest *guest)
{
	struct balloon *balloon = guest->balloon;

	for (uint64_t i = 0; guest->stats[STAT_BALLOONED] && i < guest->nr_blocks; i++) {
		struct block *block = block_lock(guest, i);

		block_set_ballooned(guest, block, &ALL_PAGES, false);
		block_unlock(block);
	}
	pthread_mutex_lock(&balloon->lock);
	balloon->has_driver = balloon->has_stats = false;
	bitmap_assign(guest->pool->balloon_drivers.ids, guest->id, false);
	balloon->stats = balloon->window_start = (struct balloon_stats){ 0 };
	/* A driver deflates as it unloads, which must not count as running short. */
	balloon->struggle_until_ms = 0;
	/* A reset while the policy inflates it counts as a refusal, so that swap can take over. */
	if (balloon->target > balloon->wanted)
		balloon->ignore_until_ms = now_ms() + IGNORE_MS;
	balloon_retarget(guest, balloon->wanted);
	pthread_mutex_unlock(&balloon->lock);
	guest->notify(guest->notify_context, GUEST_BALLOON_CHANGED, NULL);
}

void balloon_restore(struct guest *guest, struct balloon_status status)
{
	struct balloon *balloon = guest->balloon;
	uint64_t limit = guest->config.pin ? 0 : guest->config.nr_pages;

	pthread_mutex_lock(&balloon->lock);
	balloon->manual = status.manual;
	balloon->wanted = MIN(status.wanted, limit);
	balloon_retarget(guest, MIN(status.target, limit));
	pthread_mutex_unlock(&balloon->lock);
}

struct balloon_status balloon_status(struct guest *guest)
{
	struct balloon *balloon = guest->balloon;

	pthread_mutex_lock(&balloon->lock);
	struct balloon_status status = { balloon->target, balloon->manual, balloon->has_driver,
					 balloon->wanted };

	pthread_mutex_unlock(&balloon->lock);
	return status;
}

/* Reporting would undo --populate within seconds, with nobody short of memory. */
bool balloon_offers_reporting(const struct guest *guest)
{
	return guest->pool->tunables.free_page_reporting && !guest->config.populate;
}

int balloon_doorbell(const struct guest *guest)
{
	return guest->balloon->doorbell;
}

bool balloon_take_stats_request(struct guest *guest)
{
	return atomic_exchange(&guest->balloon->stats_wanted, false);
}

uint64_t balloon_read_target(struct guest *guest)
{
	pthread_mutex_lock(&guest->balloon->lock);
	uint64_t target = guest->balloon->target;

	guest->balloon->target_seen = true;
	pthread_mutex_unlock(&guest->balloon->lock);
	return target;
}
