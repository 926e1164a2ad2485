#include "mm/steer.h"

#include "mm/reclaim.h"

#define CALM_TICK_MS 250
#define STATS_UNDER_PRESSURE_MS 200
#define STATS_WHEN_CALM_MS 1000
#define STATS_STALE_MS 3000
/* How long all wait for a report that is due, or the first to report would give everything. */
#define STATS_GRACE_MS 200
/* Memory goes back only after this long without a shortage, which is what prevents oscillation. */
#define CALM_MS 3000
#define MIN_STEP_PAGES (1 * MIB / PAGE_BYTES)
#define MAX_STEP_PAGES (64 * MIB / PAGE_BYTES)
/* Within one window. Read-ahead keeps the faults of a guest that thrashes as few as this. */
#define WINDOW_MS 60000
#define STRUGGLE_MAJOR_FAULTS 8
#define STRUGGLE_RECLAIM_BYTES (8 * MIB)

/* Static functions that take a guest expect its balloon.lock to be held. */

static bool has_stat(const struct balloon_stats *stats, unsigned tag)
{
	return stats->present & BIT(tag);
}

static uint64_t stat_pages(const struct guest *guest, unsigned tag)
{
	return MIN(guest->balloon.stats.values[tag] / PAGE_BYTES, guest->config.nr_pages);
}

static bool is_steerable(const struct guest *guest)
{
	const struct balloon *balloon = &guest->balloon;

	return balloon->has_driver && !balloon->manual && !guest->config.pin && !guest->stopped &&
	       !guest->ending;
}

static bool stats_are_fresh(const struct balloon *balloon)
{
	return balloon->stats.time_ms && now_ms() < balloon->stats.time_ms + STATS_STALE_MS;
}

static bool stats_are_awaited(const struct balloon *balloon)
{
	return balloon->stats_asked_ms > balloon->stats.time_ms;
}

static void poll_stats(struct guest *guest, uint64_t period_ms)
{
	struct balloon *balloon = &guest->balloon;

	if (balloon->has_stats && !stats_are_awaited(balloon) &&
	    now_ms() >= balloon->stats.time_ms + period_ms)
		balloon_ask_stats(guest);
}

/* How far the balloon could grow without harm, if that would free any frames at all. */
static uint64_t spare_pages(const struct guest *guest)
{
	const struct balloon *balloon = &guest->balloon;
	const struct balloon_stats *stats = &balloon->stats;
	uint64_t size = guest->config.nr_pages, resident = guest->nr_resident;
	uint64_t ballooned = guest->nr_ballooned, keeps = size - ballooned;
	uint64_t allowed = excess(MIN(keeps, resident), guest->config.min_pages);

	if (now_ms() < balloon->ignore_until_ms)
		return 0;

	/* After a struggle its cache is a working set: only what is really free is spare. */
	bool wary = now_ms() < balloon->struggle_until_ms;
	unsigned tag = wary || !has_stat(stats, VIRTIO_BALLOON_S_AVAIL) ? VIRTIO_BALLOON_S_MEMFREE
									: VIRTIO_BALLOON_S_AVAIL;

	/* A guest that tells us nothing is taken to need half of its memory. */
	if (!balloon->has_stats || (stats->time_ms && !has_stat(stats, tag)))
		return wary ? 0 : MIN(allowed, excess(MIN(keeps, resident), size / 2));
	/* A starved guest cannot report, but neither has it changed. */
	if (!stats_are_fresh(balloon) && !(guest->starved && stats->time_ms))
		return 0;

	uint64_t in_use = excess(size - stats->nr_ballooned, stat_pages(guest, tag)) +
			  excess(resident, stats->nr_resident);

	return MIN(allowed,
		   MIN(excess(keeps, in_use + balloon_margin(guest)), excess(resident, in_use)));
}

static uint64_t growth(const struct balloon *balloon, unsigned tag)
{
	if (!has_stat(&balloon->stats, tag) || !has_stat(&balloon->window_start, tag))
		return 0;
	return excess(balloon->stats.values[tag], balloon->window_start.values[tag]);
}

/* With this much free, major faults come from programs starting, not from thrashing. */
static bool has_free_memory(const struct guest *guest)
{
	return stat_pages(guest, VIRTIO_BALLOON_S_MEMFREE) > 2 * balloon_margin(guest);
}

static bool is_struggling(const struct guest *guest)
{
	const struct balloon *balloon = &guest->balloon;
	const struct balloon_stats *stats = &balloon->stats;

	if (growth(balloon, BALLOON_STAT_OOM_KILLS) ||
	    (has_stat(stats, VIRTIO_BALLOON_S_AVAIL) &&
	     stat_pages(guest, VIRTIO_BALLOON_S_AVAIL) < balloon_margin(guest) / 2))
		return true;
	if (has_free_memory(guest))
		return false;
	if (growth(balloon, VIRTIO_BALLOON_S_MAJFLT) >= STRUGGLE_MAJOR_FAULTS ||
	    growth(balloon, VIRTIO_BALLOON_S_SWAP_IN))
		return true;
	/* Inflating makes the guest reclaim too, as it is meant to. */
	return stats->nr_ballooned <= balloon->window_start.nr_ballooned &&
	       (growth(balloon, BALLOON_STAT_ALLOC_STALLS) ||
		growth(balloon, BALLOON_STAT_ASYNC_RECLAIMS) >= STRUGGLE_RECLAIM_BYTES ||
		growth(balloon, BALLOON_STAT_DIRECT_RECLAIMS));
}

static void judge_stats(struct guest *guest)
{
	struct balloon *balloon = &guest->balloon;

	if (balloon->judged_ms == balloon->stats.time_ms)
		return;
	balloon->judged_ms = balloon->stats.time_ms;

	bool struggling = balloon->target && is_struggling(guest);

	if (struggling)
		balloon_back_off(guest);
	if (struggling || has_free_memory(guest) ||
	    balloon->stats.time_ms > balloon->window_start.time_ms + WINDOW_MS)
		balloon->window_start = balloon->stats;
}

/* Lets a guest grow by as much as its nodes could back without running short again. */
static void give_back(struct guest *guest, buddy_nodes_t nodes)
{
	struct pool *pool = guest->pool;
	enum buddy_zone zone = guest->config.highest_zone;
	uint64_t spare = buddy_spare_frames(pool->buddy, nodes, zone, BUDDY_MARK_HIGH);
	uint64_t room = excess(spare, 2 * reclaim_headroom(pool, nodes, zone));
	uint64_t target = excess(guest->config.nr_pages, guest->nr_resident + room);

	if (reclaim_has_room_for_all(guest))
		target = 0;
	if (!reclaim_was_short(pool, nodes, CALM_MS) &&
	    (!target || target + BALLOON_MIN_MARGIN <= guest->balloon.target))
		balloon_retarget(guest, target);
}

/* A guest gives in proportion to what it can spare, and in inverse proportion to its shares. */
static double weight_of(const struct guest *guest, buddy_nodes_t nodes)
{
	if (!is_steerable(guest))
		return 0;
	return (double)MIN(spare_pages(guest), guest_resident_on(guest, nodes)) /
	       guest->config.shares;
}

/* A request is added to one that is pending, or those who answer first would give the most. */
static bool ask_guest(struct guest *guest, uint64_t nr_pages)
{
	struct balloon *balloon = &guest->balloon;
	uint64_t ballooned = guest->nr_ballooned, pending = excess(balloon->target, ballooned);
	uint64_t limit = MIN(align_down(spare_pages(guest), MIN_STEP_PAGES), MAX_STEP_PAGES);
	uint64_t step = MIN(nr_pages, excess(limit, pending));

	if (!step)
		return false;
	/* Being asked for more buys it no time. */
	if (pending)
		balloon_move_target(guest, balloon->target + step);
	else
		balloon_retarget(guest, ballooned + step);
	return true;
}

bool steer_ask_own_balloon(struct guest *guest)
{
	pthread_mutex_lock(&guest->balloon.lock);
	bool asked = is_steerable(guest) && ask_guest(guest, MAX_STEP_PAGES);

	pthread_mutex_unlock(&guest->balloon.lock);
	return asked;
}

static void ask_for_pages(struct pool *pool, buddy_nodes_t nodes, uint64_t deficit,
			  double total_weight)
{
	for_each_guest(guest, pool) {
		struct balloon *balloon = &guest->balloon;

		pthread_mutex_lock(&balloon->lock);
		uint64_t share =
			(uint64_t)((double)deficit * weight_of(guest, nodes) / total_weight);

		ask_guest(guest, share);
		pthread_mutex_unlock(&balloon->lock);
	}
}

uint64_t steer(struct pool *pool, buddy_nodes_t short_nodes, uint64_t deficit)
{
	uint64_t next_ms = NEVER, on_the_way = 0;
	double total_weight = 0;
	bool reports_due = false;

	for_each_guest(guest, pool) {
		struct balloon *balloon = &guest->balloon;
		buddy_nodes_t allowed = placement_allowed(guest);
		bool pressed = guest_resident_on(guest, short_nodes);

		pthread_mutex_lock(&balloon->lock);
		if (balloon_check_progress(guest)) {
			on_the_way += pressed ? excess(balloon->target, guest->nr_ballooned) : 0;
			next_ms = CALM_TICK_MS;
		}
		if (is_steerable(guest) && (pressed || balloon->target)) {
			poll_stats(guest, pressed ? STATS_UNDER_PRESSURE_MS : STATS_WHEN_CALM_MS);
			judge_stats(guest);
			if (!pressed)
				give_back(guest, allowed);
			total_weight += weight_of(guest, short_nodes);
			reports_due |= stats_are_awaited(balloon) && !stats_are_fresh(balloon) &&
				       now_ms() < balloon->stats_asked_ms + STATS_GRACE_MS;
		}
		if (balloon->target && !balloon->manual)
			next_ms = CALM_TICK_MS;
		pthread_mutex_unlock(&balloon->lock);
	}
	if (deficit > on_the_way && total_weight > 0 && !reports_due)
		ask_for_pages(pool, short_nodes, align_up(deficit - on_the_way, MIN_STEP_PAGES),
			      total_weight);
	return next_ms;
}

static enum steer_awaited awaited_from(const struct guest *guest)
{
	const struct balloon *balloon = &guest->balloon;

	if (balloon->has_driver && !guest->stopped && guest->nr_ballooned < balloon->target)
		return STEER_PAGES;
	if (is_steerable(guest) && balloon->has_stats && !stats_are_fresh(balloon) &&
	    (!stats_are_awaited(balloon) || now_ms() < balloon->stats_asked_ms + STATS_STALE_MS))
		return STEER_STATS;
	return STEER_NOTHING;
}

enum steer_awaited steer_awaited_from(struct guest *guest)
{
	pthread_mutex_lock(&guest->balloon.lock);
	enum steer_awaited awaited = awaited_from(guest);

	pthread_mutex_unlock(&guest->balloon.lock);
	return awaited;
}

bool steer_can_help(struct pool *pool, buddy_nodes_t nodes, const struct guest *except)
{
	bool hope = false;

	for_each_guest(guest, pool) {
		if (hope || guest == except || guest->starved || !guest_resident_on(guest, nodes))
			continue;
		pthread_mutex_lock(&guest->balloon.lock);
		hope = guest->ending || awaited_from(guest) != STEER_NOTHING ||
		       (is_steerable(guest) && spare_pages(guest) >= MIN_STEP_PAGES);
		pthread_mutex_unlock(&guest->balloon.lock);
	}
	return hope;
}
