#include "mm/balloon/policy.h"

#include "mm/balloon/estimate.h"
#include "mm/core/pressure.h"
#include "mm/core/waiters.h"

#define BUSY_TICK_MS 20
#define CALM_TICK_MS 250
#define STATS_UNDER_PRESSURE_MS 200
#define STATS_WHEN_CALM_MS 1000
/* Each report wakes a guest, so with many guests each is asked less often. */
#define STATS_MS_PER_GUEST 10
#define STATS_AT_LEAST_EVERY_MS 2500
/* How long all wait for a report that is due, or the first to report would give everything. */
#define STATS_GRACE_MS 200
/* While a fault waits, others are asked for what a guest has not given in this time. */
#define LATE_MS 250
/* Memory goes back only after this long without a shortage, which is what prevents oscillation. */
#define CALM_MS 3000
#define MIN_STEP_PAGES (1 * MIB / PAGE_BYTES)
#define MAX_STEP_PAGES (64 * MIB / PAGE_BYTES)
#define MAX_PORTIONS 256
/* Linux may clear each page before it surrenders it, and it surrenders 256 at a time. */
#define RESERVE_TO_INFLATE 1024
#define RESERVE_TO_REPORT 64

/* Who might free frames on a node: a guest's owner, or one of these. */
#define NO_HELPER 0
#define MANY_HELPERS 1

/* A guest that can be asked for more. Amounts are sizes of its balloon. */
struct donor {
	uint64_t owner;
	uint64_t promised, share, limit;
	double weight;
};

/* One look at all the balloons. */
struct survey {
	buddy_nodes_t short_nodes;
	uint64_t deficit, on_the_way, stats_period_ms, next_ms;
	uint64_t nr_appeals;
	bool urgent, asks_all, reports_due;
	uint64_t helpers[BUDDY_MAX_NODES];
	struct donor *donors;
	unsigned nr_donors;
};

struct balloon_policy {
	struct worker worker;
	_Atomic uint64_t surveyed_ms, helpers[BUDDY_MAX_NODES];
	unsigned nr_drivers; /* at the last survey */
	/* Calls of balloon_policy_ask_all(), and how many of them a finished survey has seen. */
	_Atomic uint64_t nr_appeals, nr_heard;
};

/* What a guest has been asked for, and can be expected to send. */
enum awaited {
	AWAITED_NOTHING,
	AWAITED_STATS,
	AWAITED_PAGES
};

static bool is_automatic(const struct guest *guest)
{
	const struct balloon *balloon = guest->balloon;

	assert_locked(&balloon->lock);
	return balloon->has_driver && !balloon->manual && !guest->config.pin && !guest->stopped &&
	       !guest->killed;
}

static enum awaited awaited_from(const struct guest *guest)
{
	const struct balloon *balloon = guest->balloon;

	if (balloon->has_driver && !guest->stopped &&
	    guest->stats[STAT_BALLOONED] < balloon->target)
		return AWAITED_PAGES;
	if (is_automatic(guest) && balloon->has_stats && !stats_are_fresh(balloon) &&
	    (!stats_are_awaited(balloon) || now_ms() < balloon->stats_asked_ms + STATS_STALE_MS))
		return AWAITED_STATS;
	return AWAITED_NOTHING;
}

static void poll_stats(struct guest *guest, uint64_t period_ms)
{
	struct balloon *balloon = guest->balloon;

	if (balloon->has_stats && !stats_are_awaited(balloon) &&
	    now_ms() >= balloon->stats.time_ms + period_ms)
		balloon_ask_stats(guest);
}

/* Lets a guest grow by as much as its nodes could back without running short again. */
static void give_back(struct guest *guest, buddy_nodes_t nodes)
{
	struct pool *pool = guest->pool;
	enum buddy_zone zone = guest->config.highest_zone;
	uint64_t spare = buddy_spare_frames(pool->buddy, nodes, zone, BUDDY_MARK_HIGH);
	uint64_t room = excess(spare, 2 * pressure_headroom(pool, nodes, zone));
	uint64_t target = excess(guest->config.nr_pages, guest->stats[STAT_RESIDENT] + room);

	if (pressure_has_room_for_all(guest))
		target = 0;
	if (!pressure_was_short(pool, nodes, CALM_MS) &&
	    (!target || target + BALLOON_MIN_MARGIN <= guest->balloon->target))
		balloon_retarget(guest, target);
}

/* Raises its target towards this one, by no more than it can spare in one step. */
static bool ask_guest(struct guest *guest, uint64_t target)
{
	struct balloon *balloon = guest->balloon;
	uint64_t ballooned = guest->stats[STAT_BALLOONED];
	uint64_t step =
		MIN(align_down(estimate_spare_pages(guest), MIN_STEP_PAGES), MAX_STEP_PAGES);

	target = MIN(target, ballooned + step);
	if (!is_automatic(guest) || target <= MAX(balloon->target, ballooned))
		return false;
	/* Being asked for more buys it no time. */
	if (balloon->target > ballooned)
		balloon_move_target(guest, target);
	else
		balloon_retarget(guest, target);
	return true;
}

bool balloon_policy_ask(struct guest *guest, uint64_t target)
{
	pthread_mutex_lock(&guest->balloon->lock);
	bool asked = ask_guest(guest, target);

	pthread_mutex_unlock(&guest->balloon->lock);
	return asked;
}

/* Balloons grow in proportion to all that their guests could give, divided by their shares. */
static void add_donor(struct guest *guest, struct survey *survey, uint64_t spare)
{
	uint64_t ballooned = guest->stats[STAT_BALLOONED];
	uint64_t promised = MAX(ballooned, guest->balloon->target);

	spare = MIN(spare, estimate_backed_pages(guest, survey->short_nodes));
	if (ballooned + spare >= promised + MIN_STEP_PAGES)
		survey->donors[survey->nr_donors++] = (struct donor){
			.owner = guest_owner(guest, guest_page(0)),
			.promised = promised,
			.share = promised,
			.limit = ballooned + spare,
			.weight = (double)(ballooned + spare) / guest->config.shares,
		};
}

static void add_helper(struct guest *guest, struct survey *survey)
{
	for_each_bit(node, guest->pool->online)
		if (estimate_backed_pages(guest, BIT(node)))
			survey->helpers[node] = survey->helpers[node]
							? MANY_HELPERS
							: guest_owner(guest, guest_page(0));
}

static void survey_guest(struct guest *guest, struct survey *survey)
{
	struct balloon *balloon = guest->balloon;
	bool pressed = estimate_backed_pages(guest, survey->short_nodes);
	bool inflating = balloon_check_progress(guest);
	bool late = survey->urgent && guest->stats[STAT_BALLOONED] < balloon->target &&
		    now_ms() > balloon->asked_ms + LATE_MS;

	if (survey->asks_all)
		balloon->ignore_until_ms = 0;
	if (inflating && pressed && !late)
		survey->on_the_way += excess(balloon->target, guest->stats[STAT_BALLOONED]);
	if (inflating || (balloon->target && !balloon->manual))
		survey->next_ms = CALM_TICK_MS;
	if (is_automatic(guest) && (pressed || balloon->target)) {
		poll_stats(guest, MAX(survey->stats_period_ms, pressed ? 0 : STATS_WHEN_CALM_MS));
		estimate_judge_stats(guest);
		if (!pressed)
			give_back(guest, guest_allowed_nodes(guest));
		survey->reports_due |= stats_are_awaited(balloon) && !stats_are_fresh(balloon) &&
				       now_ms() < balloon->stats_asked_ms + STATS_GRACE_MS;
	}

	uint64_t spare = is_automatic(guest) ? estimate_spare_pages(guest) : 0;

	if (pressed && !late)
		add_donor(guest, survey, spare);
	if (!guest->nr_paused &&
	    (spare >= MIN_STEP_PAGES || awaited_from(guest) != AWAITED_NOTHING))
		add_helper(guest, survey);
}

/*
 * Each portion goes to the balloon that is smallest for its weight. Whole balloons are compared,
 * pending requests included, so that a guest that answers quickly is not asked again for that.
 */
static void divide(struct survey *survey, uint64_t nr_pages)
{
	uint64_t portion = align_up(div_up(nr_pages, MAX_PORTIONS), MIN_STEP_PAGES);

	while (nr_pages) {
		struct donor *best = NULL;

		for (struct donor *donor = survey->donors;
		     donor < survey->donors + survey->nr_donors; donor++)
			if (donor->share < donor->limit &&
			    (!best || (double)(donor->share + portion) * best->weight <
					      (double)(best->share + portion) * donor->weight))
				best = donor;
		if (!best)
			return;

		uint64_t step = MIN(portion, best->limit - best->share);

		best->share += step;
		nr_pages = excess(nr_pages, step);
	}
}

/* Returns whether anybody was asked. */
static bool ask_donors(struct pool *pool, struct survey *survey)
{
	bool asked = false;

	divide(survey, excess(survey->deficit, survey->on_the_way));
	for (const struct donor *donor = survey->donors; donor < survey->donors + survey->nr_donors;
	     donor++) {
		struct guest *guest =
			donor->share > donor->promised ? pool_get_guest(pool, donor->owner) : NULL;

		if (!guest)
			continue;
		asked |= balloon_policy_ask(guest, donor->share);
		guest_put(guest);
	}
	return asked;
}

static void publish_helpers(struct pool *pool, const struct survey *survey)
{
	struct balloon_policy *policy = pool->balloon_policy;
	bool changed = now_ms() > policy->surveyed_ms + 2 * CALM_TICK_MS;

	for (unsigned node = 0; node < pool->nr_nodes; node++)
		changed |= atomic_exchange(&policy->helpers[node], survey->helpers[node]) !=
			   survey->helpers[node];
	policy->surveyed_ms = now_ms();
	policy->nr_heard = survey->nr_appeals;
	if (changed || survey->asks_all)
		waiters_wake(pool);
}

static uint64_t policy_run(void *context)
{
	struct pool *pool = context;
	struct balloon_policy *policy = pool->balloon_policy;
	struct survey survey = {
		.stats_period_ms =
			MIN(MAX(STATS_UNDER_PRESSURE_MS, policy->nr_drivers * STATS_MS_PER_GUEST),
			    STATS_AT_LEAST_EVERY_MS),
		.next_ms = NEVER,
		.nr_appeals = policy->nr_appeals,
		.urgent = waiters_exist(pool),
		.donors = must(malloc(POOL_MAX_GUESTS * sizeof(struct donor))),
	};

	survey.asks_all = survey.nr_appeals != policy->nr_heard;
	for_each_bit(node, pool->online) {
		uint64_t deficit = pressure_deficit(pool, node);

		survey.deficit += deficit;
		survey.short_nodes |= deficit ? BIT(node) : 0;
	}
	policy->nr_drivers = 0;
	for_each_guest_in(guest, pool, &pool->balloon_drivers) {
		pthread_mutex_lock(&guest->balloon->lock);
		survey_guest(guest, &survey);
		pthread_mutex_unlock(&guest->balloon->lock);
		policy->nr_drivers++;
	}

	bool busy = survey.reports_due || ask_donors(pool, &survey) || survey.on_the_way;

	publish_helpers(pool, &survey);
	free(survey.donors);
	if (survey.deficit)
		return busy ? BUSY_TICK_MS : CALM_TICK_MS;
	return survey.next_ms;
}

void balloon_policy_wake(struct pool *pool)
{
	struct balloon_policy *policy = pool->balloon_policy;

	worker_schedule(&policy->worker, excess(policy->surveyed_ms + BUSY_TICK_MS, now_ms()));
}

void balloon_policy_ask_all(struct pool *pool)
{
	struct balloon_policy *policy = pool->balloon_policy;

	if (guest_set_is_empty(&pool->balloon_drivers))
		return;
	policy->nr_appeals++;
	worker_schedule(&policy->worker, 0);
}

bool balloon_policy_can_help(struct pool *pool, buddy_nodes_t nodes, const struct guest *except)
{
	struct balloon_policy *policy = pool->balloon_policy;

	if (guest_set_is_empty(&pool->balloon_drivers))
		return false;
	/* It has not looked since this shortage began, and wakes the waiters when it has. */
	if (now_ms() > policy->surveyed_ms + 2 * CALM_TICK_MS ||
	    policy->nr_heard != policy->nr_appeals)
		return true;
	for_each_bit(node, nodes & pool->online) {
		uint64_t helper = policy->helpers[node];

		if (helper != NO_HELPER &&
		    !(except && helper == guest_owner(except, guest_page(0))))
			return true;
	}
	return false;
}

bool balloon_may_use_reserve(struct guest *guest)
{
	static const uint64_t allowances[] = {
		[AWAITED_STATS] = RESERVE_TO_REPORT, [AWAITED_PAGES] = RESERVE_TO_INFLATE
	};

	pthread_mutex_lock(&guest->balloon->lock);
	enum awaited awaited = awaited_from(guest);

	pthread_mutex_unlock(&guest->balloon->lock);
	return guest->balloon->reserve_used < allowances[awaited];
}

void balloon_charge_reserve(struct guest *guest, uint64_t nr_frames)
{
	_Atomic uint64_t *used = &guest->balloon->reserve_used;

	pool_count(guest->pool, COUNT_pgfault_reserve, nr_frames);
	*used = nr_frames ? *used + nr_frames : RESERVE_TO_INFLATE;
}

void balloon_clear_reserve(struct guest *guest)
{
	if (guest->balloon->reserve_used)
		guest->balloon->reserve_used = 0;
}

void balloon_policy_create(struct pool *pool)
{
	pool->balloon_policy = pool_zalloc(pool, sizeof(*pool->balloon_policy));
	pool_add_worker(pool, &pool->balloon_policy->worker, "policy", policy_run);
}
