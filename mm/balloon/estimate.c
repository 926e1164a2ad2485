#include "mm/balloon/estimate.h"

#include "mm/core/placement.h"
#include "mm/core/pressure.h"
#include "mm/store/store.h"
#include "mm/store/swap_file.h"

/* Within one window. Read-ahead keeps the faults of a guest that thrashes as few as this. */
#define WINDOW_MS 60000
#define STRUGGLE_MAJOR_FAULTS 8
#define STRUGGLE_RECLAIM_BYTES (8 * MIB)

static bool has_stat(const struct balloon_stats *stats, unsigned tag)
{
	return stats->present & BIT(tag);
}

static uint64_t stat_pages(const struct guest *guest, unsigned tag)
{
	return MIN(guest->balloon->stats.values[tag] / PAGE_BYTES, guest->config.nr_pages);
}

bool stats_are_fresh(const struct balloon *balloon)
{
	return balloon->stats.time_ms && now_ms() < balloon->stats.time_ms + STATS_STALE_MS;
}

bool stats_are_awaited(const struct balloon *balloon)
{
	return balloon->stats_asked_ms > balloon->stats.time_ms;
}

uint64_t estimate_backed_pages(struct guest *guest, buddy_nodes_t nodes)
{
	buddy_nodes_t allowed = nodes & guest_allowed_nodes(guest);
	uint64_t count = guest_resident_on(guest, nodes);
	struct pool *pool = guest->pool;

	if (guest->stats[STAT_STORED] &&
	    (pressure_is_severe(pool, allowed) ||
	     store_is_crowded(pool, allowed, placement_highest_zone(guest))))
		count += guest->stats[STAT_STORED];
	if (guest->stats[STAT_SWAPPED] && pressure_is_severe(pool, nodes) &&
	    swap_free_slots(pool) < BLOCK_PAGES)
		count += guest->stats[STAT_SWAPPED];
	return count;
}

uint64_t estimate_spare_pages(struct guest *guest)
{
	const struct balloon *balloon = guest->balloon;
	const struct balloon_stats *stats = &balloon->stats;
	uint64_t size = guest->config.nr_pages,
		 backed = estimate_backed_pages(guest, pool_all_nodes(guest->pool));
	uint64_t ballooned = guest->stats[STAT_BALLOONED], keeps = size - ballooned;
	uint64_t allowed = excess(MIN(keeps, backed), guest->config.min_pages);

	assert_locked(&balloon->lock);
	if (now_ms() < balloon->ignore_until_ms)
		return 0;

	/* After a struggle its cache is a working set: only what is really free is spare. */
	bool wary = now_ms() < balloon->struggle_until_ms;
	unsigned tag = wary || !has_stat(stats, VIRTIO_BALLOON_S_AVAIL) ? VIRTIO_BALLOON_S_MEMFREE
									: VIRTIO_BALLOON_S_AVAIL;

	/* A guest that tells us nothing is taken to need half of its memory. */
	if (!balloon->has_stats || (stats->time_ms && !has_stat(stats, tag)))
		return wary ? 0 : MIN(allowed, excess(MIN(keeps, backed), size / 2));
	/* A paused guest cannot report, but neither has it changed. */
	if (!stats_are_fresh(balloon) && !(guest->nr_paused && stats->time_ms))
		return 0;

	uint64_t in_use = excess(size - stats->nr_ballooned, stat_pages(guest, tag)) +
			  excess(guest_used_pages(guest), stats->nr_in_pool);

	return MIN(allowed,
		   MIN(excess(keeps, in_use + balloon_margin(guest)), excess(backed, in_use)));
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
	const struct balloon *balloon = guest->balloon;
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

void estimate_judge_stats(struct guest *guest)
{
	struct balloon *balloon = guest->balloon;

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
