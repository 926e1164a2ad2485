#include "mm/balloon.h"

#include "mm/block.h"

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
	struct balloon *balloon = &guest->balloon;

	if (balloon->target == target)
		return;
	balloon->target = target;
	balloon->target_seen = false;
	doorbell_ring(balloon->doorbell);
	pthread_cond_broadcast(&balloon->changed);
	worker_schedule(&guest->pool->reclaim_worker, WAIT_STEP_MS);
}

void balloon_retarget(struct guest *guest, uint64_t target)
{
	guest->balloon.progress_ms = now_ms();
	guest->balloon.progress_mark = guest->nr_ballooned;
	balloon_move_target(guest, target);
}

uint64_t balloon_margin(const struct guest *guest)
{
	return MAX(BALLOON_MIN_MARGIN, guest->config.nr_pages / 16);
}

void balloon_back_off(struct guest *guest)
{
	struct balloon *balloon = &guest->balloon;
	uint64_t ballooned = guest->nr_ballooned;

	balloon_retarget(guest, excess(MIN(balloon->target, ballooned), balloon_margin(guest)));
	balloon->struggle_until_ms = now_ms() + STRUGGLE_MS;
	pool_count(guest->pool, COUNT_balloon_backoff, 1);
}

static bool is_paused(const struct guest *guest)
{
	return guest->stopped || guest->starved;
}

static uint64_t difference(uint64_t a, uint64_t b)
{
	return a > b ? a - b : b - a;
}

bool balloon_check_progress(struct guest *guest)
{
	struct balloon *balloon = &guest->balloon;
	uint64_t ballooned = guest->nr_ballooned;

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
	struct balloon *balloon = &guest->balloon;

	if (guest->config.pin && keep_pages < guest->config.nr_pages)
		return fail(error, EPERM, "%s was started with --pin, so its memory stays",
			    guest->config.name);
	pthread_mutex_lock(&balloon->lock);
	balloon->manual = true;
	guest->reserve_used = 0; /* even a starved guest gets another chance */
	balloon->wanted = excess(guest->config.nr_pages, keep_pages);
	balloon_retarget(guest, balloon->wanted);
	pthread_mutex_unlock(&balloon->lock);
	return 0;
}

void balloon_set_auto(struct guest *guest)
{
	pthread_mutex_lock(&guest->balloon.lock);
	guest->balloon.manual = false;
	guest->balloon.wanted = 0;
	pthread_mutex_unlock(&guest->balloon.lock);
	worker_schedule(&guest->pool->reclaim_worker, 0);
}

static int explain_shortfall(struct guest *guest, uint64_t wanted, bool has_driver,
			     struct error *error)
{
	const char *why = "it would go no further";

	if (guest->ending)
		why = "it has ended";
	else if (is_paused(guest))
		why = "it is paused, and will follow the target when it runs";
	else if (!has_driver)
		why = "it has no balloon driver, and will follow the target when it loads one";
	return fail(error, ETIMEDOUT, "%s reached %s, not %s: %s", guest->config.name,
		    PAGES_TEXT(guest->config.nr_pages - guest->nr_ballooned),
		    PAGES_TEXT(guest->config.nr_pages - wanted), why);
}

int balloon_wait(struct guest *guest, struct progress *progress, struct error *error)
{
	struct balloon *balloon = &guest->balloon;
	bool go_on = true;

	pthread_mutex_lock(&balloon->lock);
	uint64_t wanted = balloon->wanted, total = difference(guest->nr_ballooned, wanted);
	uint64_t left = total, mark = total, deadline_ms = now_ms() + GIVE_UP_MS;

	while (left && go_on && balloon->target == wanted && now_ms() < deadline_ms &&
	       !guest->ending && !guest->stopped) {
		cond_wait_until(&balloon->changed, &balloon->lock, now_ms() + WAIT_STEP_MS);
		balloon_check_progress(guest);
		left = difference(guest->nr_ballooned, wanted);
		if (left + STALL_PAGES <= mark) {
			mark = left;
			deadline_ms = now_ms() + GIVE_UP_MS;
		}
		pthread_mutex_unlock(&balloon->lock);
		go_on = progress_step(progress, excess(total, left), total);
		pthread_mutex_lock(&balloon->lock);
		left = difference(guest->nr_ballooned, wanted);
	}
	bool has_driver = balloon->has_driver;

	pthread_mutex_unlock(&balloon->lock);
	balloon_settle(guest);
	if (!go_on)
		return fail(error, EINTR, "interrupted; the target stands");
	return left ? explain_shortfall(guest, wanted, has_driver, error) : 0;
}

void balloon_ask_stats(struct guest *guest)
{
	guest->balloon.stats_asked_ms = now_ms();
	guest->balloon.stats_wanted = true;
	doorbell_ring(guest->balloon.doorbell);
}

struct balloon_stats balloon_fresh_stats(struct guest *guest)
{
	struct balloon *balloon = &guest->balloon;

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
	struct balloon *balloon = &guest->balloon;

	pthread_mutex_lock(&balloon->lock);
	balloon->stats = *stats;
	balloon->stats.time_ms = now_ms();
	balloon->stats.nr_ballooned = guest->nr_ballooned;
	balloon->stats.nr_resident = guest->nr_resident;
	balloon->nr_stats_received++;
	pthread_cond_broadcast(&balloon->changed);
	pthread_mutex_unlock(&balloon->lock);
}

void balloon_attach(struct guest *guest, bool has_stats, bool tells_first)
{
	struct balloon *balloon = &guest->balloon;

	pthread_mutex_lock(&balloon->lock);
	balloon->has_driver = true;
	balloon->has_stats = has_stats;
	balloon->tells_first = tells_first;
	balloon_retarget(guest, balloon->target);
	pthread_mutex_unlock(&balloon->lock);
	worker_schedule(&guest->pool->reclaim_worker, WAIT_STEP_MS);
}

void balloon_reset(struct guest *guest)
{
	struct balloon *balloon = &guest->balloon;

	for (uint64_t i = 0; guest->nr_ballooned && i < guest->nr_blocks; i++) {
		struct block *block = block_lock(guest, i);

		guest->nr_ballooned -= mask_count(&block->ballooned);
		block->ballooned = (struct page_mask){ 0 };
		block_unlock(block);
	}
	pthread_mutex_lock(&balloon->lock);
	balloon->has_driver = balloon->has_stats = false;
	balloon->stats = balloon->window_start = (struct balloon_stats){ 0 };
	/* A driver deflates as it unloads, which must not count as running short. */
	balloon->struggle_until_ms = 0;
	/* A reset while it is being steered counts as a refusal, so that swap can take over. */
	if (balloon->target > balloon->wanted)
		balloon->ignore_until_ms = now_ms() + IGNORE_MS;
	balloon_retarget(guest, balloon->wanted);
	pthread_mutex_unlock(&balloon->lock);
	guest->notify(guest->notify_context, GUEST_BALLOON_CHANGED, NULL);
}

uint64_t balloon_target(struct guest *guest)
{
	pthread_mutex_lock(&guest->balloon.lock);
	uint64_t target = guest->balloon.target;

	pthread_mutex_unlock(&guest->balloon.lock);
	return target;
}

uint64_t balloon_read_target(struct guest *guest)
{
	pthread_mutex_lock(&guest->balloon.lock);
	uint64_t target = guest->balloon.target;

	guest->balloon.target_seen = true;
	pthread_mutex_unlock(&guest->balloon.lock);
	return target;
}

static unsigned take_frames(struct guest *guest, struct block *block, const struct page_mask *mask)
{
	unsigned freed = guest->config.pin ? 0 : block_discard(guest, block, mask);

	pool_count(guest->pool, COUNT_balloon_returned, freed);
	guest->reserve_used = excess(guest->reserve_used, freed);
	return freed;
}

static void finish_block(struct guest *guest, struct block *block, bool inflated)
{
	if (!block)
		return;
	/* A driver that does not tell first may write to a page at any time, unseen while it stays.
	 */
	if (inflated &&
	    (mask_count(&block->ballooned) == BLOCK_PAGES || !guest->balloon.tells_first))
		take_frames(guest, block, &block->ballooned);
	else if (inflated && (block->nr_resident || block->nr_swapped))
		guest->balloon.unsettled = true;
	else if (!inflated && block->nr_resident == BLOCK_PAGES && !block->huge)
		guest->untidy = true;
	block_unlock(block);
}

/* Returns the number of pages that changed sides. */
static uint64_t mark_pages(struct guest *guest, const uint32_t *guest_pfns, size_t count,
			   bool inflate)
{
	struct block *block = NULL;
	uint64_t changed = 0;

	for (size_t n = 0; n < count; n++) {
		void *address = guest_span(guest, guest_pfns[n] * PAGE_BYTES, PAGE_BYTES);

		if (!address)
			continue;

		uint64_t page = guest_page_of(guest, address);

		if (block != &guest->blocks[page / BLOCK_PAGES]) {
			finish_block(guest, block, inflate);
			block = block_lock(guest, page / BLOCK_PAGES);
		}
		if (mask_test(&block->ballooned, page % BLOCK_PAGES) != inflate) {
			mask_assign(&block->ballooned, page % BLOCK_PAGES, 1, inflate);
			guest->nr_ballooned += inflate ? 1 : -1;
			changed++;
		}
	}
	finish_block(guest, block, inflate);
	return changed;
}

static void announce_change(struct guest *guest, bool unasked_deflation)
{
	struct balloon *balloon = &guest->balloon;

	pthread_mutex_lock(&balloon->lock);
	/* Deflate-on-OOM leaves the target alone, so the guest would only inflate again. */
	if (unasked_deflation && balloon->target_seen && guest->nr_ballooned < balloon->target)
		balloon_back_off(guest);
	if (guest->nr_ballooned == balloon->target)
		pthread_cond_broadcast(&balloon->changed);
	pthread_mutex_unlock(&balloon->lock);
	guest->notify(guest->notify_context, GUEST_BALLOON_CHANGED, NULL);
}

void balloon_inflate(struct guest *guest, const uint32_t *guest_pfns, size_t count)
{
	pool_count(guest->pool, COUNT_balloon_inflate, mark_pages(guest, guest_pfns, count, true));
	announce_change(guest, false);
}

void balloon_deflate(struct guest *guest, const uint32_t *guest_pfns, size_t count)
{
	uint64_t deflated = mark_pages(guest, guest_pfns, count, false);

	pool_count(guest->pool, COUNT_balloon_deflate, deflated);
	/* One page at a time is the guest's compaction, which has inflated another in its place. */
	announce_change(guest, deflated > 1);
}

/*
 * A driver that does not tell first deflates a page by touching it. With one that does, this is KVM
 * finishing a fault from before the page went in, and the page stays ballooned.
 */
void balloon_note_fault(struct guest *guest, struct block *block, unsigned i)
{
	if (mask_test(&block->ballooned, i) && !guest->balloon.tells_first) {
		mask_assign(&block->ballooned, i, 1, false);
		guest->nr_ballooned--;
	}
}

void balloon_report_free(struct guest *guest, uint64_t first_page, uint64_t nr_pages)
{
	pool_count(guest->pool, COUNT_balloon_reported, nr_pages);
	for (uint64_t page = first_page, end = first_page + nr_pages, count; page < end;
	     page += count) {
		count = MIN(end - page, BLOCK_PAGES - page % BLOCK_PAGES);
		const struct page_mask mask = mask_of(page % BLOCK_PAGES, count);
		struct block *block = block_lock(guest, page / BLOCK_PAGES);

		take_frames(guest, block, &mask);
		block_unlock(block);
	}
}

uint64_t balloon_settle(struct guest *guest)
{
	uint64_t freed = 0;

	if (!atomic_exchange(&guest->balloon.unsettled, false) && !guest->balloon.nr_settling)
		return 0;
	/* Whoever comes meanwhile helps, so that it too returns only when the frames are free. */
	guest->balloon.nr_settling++;
	for (uint64_t i = 0; i < guest->nr_blocks; i++) {
		struct block *block = block_lock(guest, i);

		freed += take_frames(guest, block, &block->ballooned);
		block_unlock(block);
	}
	guest->balloon.nr_settling--;
	return freed;
}
