#include "mm/reclaim.h"

#include "mm/evict.h"
#include "mm/holds.h"
#include "mm/migrate.h"
#include "mm/steer.h"

#define MAX_HEADROOM_FRAMES (256 * MIB / PAGE_BYTES)
#define BATCH_FRAMES 32
/* A node that no fault has asked for in this time is left as it is. */
#define DEMAND_MS 2000
#define PRESSURE_TICK_MS 20
#define BALLOON_WAIT_MS 250
/* Background swapping goes this far past high, so that faults can still have huge frames. */
#define SWAP_AHEAD_FRAMES (4 * (uint64_t)BLOCK_PAGES)
/* Linux may clear each page before it surrenders it, and it surrenders 256 at a time. */
#define RESERVE_TO_INFLATE 1024
#define RESERVE_TO_REPORT 64

uint64_t reclaim_headroom(const struct pool *pool, buddy_nodes_t nodes, enum buddy_zone zone)
{
	uint64_t headroom = 0;

	for_each_bit(node, nodes & pool->online) {
		uint64_t share =
			pool_managed(pool, BIT(node), zone) * pool->reclaim_headroom_percent / 100;

		headroom += MIN(share, MAX_HEADROOM_FRAMES);
	}
	return headroom;
}

bool reclaim_was_short(const struct pool *pool, buddy_nodes_t nodes, uint64_t period_ms)
{
	uint64_t now = now_ms();

	for_each_bit(node, nodes & pool->online) {
		uint64_t demand_ms = pool->reclaim.demand_ms[node];

		if (demand_ms && now < demand_ms + period_ms)
			return true;
	}
	return false;
}

uint64_t reclaim_unbacked_pages(const struct pool *pool)
{
	return excess(pool->nr_promised, pool->nr_resident);
}

static void demand(struct pool *pool, buddy_nodes_t nodes, enum buddy_zone zone, bool below_low)
{
	struct pool_reclaim *reclaim = &pool->reclaim;
	uint64_t now = now_ms();

	nodes &= pool->online;
	pthread_mutex_lock(&reclaim->lock);
	bool news = (nodes & ~reclaim->short_nodes) || (below_low && (nodes & ~reclaim->low_nodes));

	for_each_bit(node, nodes) {
		bool known = reclaim->short_nodes & BIT(node);

		reclaim->zone[node] = known ? MIN(reclaim->zone[node], zone) : zone;
		reclaim->demand_ms[node] = now;
	}
	reclaim->short_nodes |= nodes;
	reclaim->low_nodes |= below_low ? nodes : 0;
	pthread_mutex_unlock(&reclaim->lock);
	if (news) {
		pool_count(pool, COUNT_pageoutrun, 1);
		worker_schedule(&pool->reclaim_worker, 0);
	}
}

void reclaim_wake(void *pool, const struct buddy_shortage *shortage)
{
	demand(pool, shortage->nodes, shortage->highest_zone, true);
}

static enum buddy_zone highest_zone_of(const struct guest *guest)
{
	return MIN(guest->config.highest_zone,
		   guest->config.pin ? BUDDY_ZONE_HIGHMEM : BUDDY_ZONE_MOVABLE);
}

uint64_t reclaim_spare_for(struct guest *guest)
{
	return buddy_spare_frames(guest->pool->buddy, placement_allowed(guest),
				  highest_zone_of(guest), BUDDY_MARK_LOW);
}

bool reclaim_has_room_for_all(struct guest *guest)
{
	return reclaim_spare_for(guest) >= reclaim_unbacked_pages(guest->pool);
}

void reclaim_watch(struct guest *guest)
{
	struct pool *pool = guest->pool;
	buddy_nodes_t nodes = placement_allowed(guest);
	enum buddy_zone zone = highest_zone_of(guest);
	uint64_t spare = reclaim_spare_for(guest);

	if (spare)
		guest->reserve_used = 0;
	if (spare < reclaim_unbacked_pages(pool) && spare < reclaim_headroom(pool, nodes, zone))
		demand(pool, nodes, zone, spare < BLOCK_PAGES);
}

void reclaim_wake_waiters(struct pool *pool)
{
	pthread_mutex_lock(&pool->reclaim.lock);
	pthread_cond_broadcast(&pool->reclaim.frames_freed);
	pthread_mutex_unlock(&pool->reclaim.lock);
}

/* Until frames are freed anywhere, or the guest, which may be NULL, is abandoned. */
static bool wait_for_news(struct pool *pool, struct guest *guest, uint64_t deadline_ms)
{
	struct pool_reclaim *reclaim = &pool->reclaim;

	pthread_mutex_lock(&reclaim->lock);
	bool woken = !(guest && guest->abandoned) &&
		     cond_wait_until(&reclaim->frames_freed, &reclaim->lock, deadline_ms);

	pthread_mutex_unlock(&reclaim->lock);
	return woken && now_ms() < deadline_ms;
}

void reclaim_wait(struct guest *guest, uint64_t timeout_ms)
{
	wait_for_news(guest->pool, guest, now_ms() + timeout_ms);
}

bool reclaim_may_use_reserve(struct guest *guest)
{
	switch (steer_awaited_from(guest)) {
	case STEER_PAGES:
		return guest->reserve_used < RESERVE_TO_INFLATE;
	case STEER_STATS:
		return guest->reserve_used < RESERVE_TO_REPORT;
	default:
		return false;
	}
}

void reclaim_charge_reserve(struct guest *guest, uint64_t nr_frames)
{
	pool_count(guest->pool, COUNT_pgfault_reserve, nr_frames);
	guest->reserve_used = nr_frames ? guest->reserve_used + nr_frames : RESERVE_TO_INFLATE;
}

int reclaim_alloc_frame(struct guest *guest, uint64_t page, bool may_starve, buddy_pfn_t *pfn)
{
	struct buddy_request request = placement_request(guest, page, 0);

	request.flags |= BUDDY_KERNEL;
	request.caller = may_starve ? guest : NULL;
	return pool_alloc(guest->pool, &request, pfn);
}

/* Splitting a block that the next request would complete is a waste, unless a fault waits. */
static uint64_t settle_balloons(struct pool *pool, buddy_nodes_t nodes, bool urgent)
{
	uint64_t freed = 0;

	for_each_guest(guest, pool)
		if (guest_resident_on(guest, nodes) &&
		    (urgent || steer_awaited_from(guest) != STEER_PAGES))
			freed += balloon_settle(guest);
	return freed;
}

/* Until there are nr_frames above the mark, or no reclaimable hold is left. */
static uint64_t drop_holds(struct pool *pool, buddy_nodes_t nodes, enum buddy_zone zone,
			   enum buddy_mark mark, uint64_t nr_frames)
{
	uint64_t freed = 0, dropped;

	while (buddy_spare_frames(pool->buddy, nodes, zone, mark) < nr_frames &&
	       (dropped = holds_reclaim(pool, nodes, zone, BATCH_FRAMES)))
		freed += dropped;
	return freed;
}

static uint64_t spare_above_min(struct pool *pool, const struct buddy_shortage *shortage)
{
	return buddy_spare_frames(pool->buddy, shortage->nodes, shortage->highest_zone,
				  BUDDY_MARK_MIN);
}

/* Returns the gain, even if that came from waiting for another thread to do the same. */
static uint64_t settle_ahead(struct pool *pool, const struct buddy_shortage *shortage)
{
	uint64_t before = spare_above_min(pool, shortage);

	ahead_settle(pool, shortage->nodes);
	return excess(spare_above_min(pool, shortage), before);
}

/* A trickle does not count, or one guest could keep another from swap for ever. */
static uint64_t wait_for_balloons(struct pool *pool, const struct buddy_shortage *shortage,
				  uint64_t wanted)
{
	uint64_t deadline_ms = now_ms() + BALLOON_WAIT_MS,
		 goal = spare_above_min(pool, shortage) + wanted;

	demand(pool, shortage->nodes, shortage->highest_zone, false);
	while (spare_above_min(pool, shortage) < goal)
		if (!wait_for_news(pool, shortage->request->caller, deadline_ms))
			return 0;
	return wanted;
}

uint64_t reclaim_direct(void *context, const struct buddy_shortage *shortage)
{
	const struct buddy_request *request = shortage->request;
	uint64_t wanted = MAX(BATCH_FRAMES, BIT(request->order));
	struct guest *guest = request->caller;
	struct pool *pool = context;
	uint64_t freed = settle_ahead(pool, shortage);

	if (freed >= wanted)
		return freed;
	freed = holds_reclaim(pool, shortage->nodes, shortage->highest_zone, wanted);
	freed += drop_holds(pool, shortage->nodes, shortage->highest_zone, BUDDY_MARK_LOW, wanted);
	if (!freed)
		freed = settle_balloons(pool, shortage->nodes, true);
	if (!freed && !buddy_spare_frames(pool->buddy, shortage->nodes, shortage->highest_zone,
					  BUDDY_MARK_LOW))
		freed = migrate_upwards(pool, shortage->nodes, shortage->highest_zone);
	if ((freed && spare_above_min(pool, shortage)) ||
	    (guest && (guest->ending || reclaim_may_use_reserve(guest))))
		return freed;
	if ((request->flags & BUDDY_FS) && steer_can_help(pool, shortage->nodes, guest) &&
	    wait_for_balloons(pool, shortage, wanted))
		return freed + wanted;
	return freed + (request->flags & BUDDY_IO
				? evict(pool, shortage->nodes, shortage->highest_zone)
				: 0);
}

/* Returns whether it swapped a block out, so that another round may help. */
static bool restore_watermark(struct pool *pool, unsigned node, enum buddy_zone zone)
{
	/* Only movable requests can use free CMA frames, and they would not have woken us. */
	uint64_t freed = drop_holds(pool, BIT(node), zone, BUDDY_MARK_HIGH,
				    1 + pool_free_cma(pool, BIT(node), zone));

	buddy_reclaim_done(pool->buddy, node);

	uint64_t spare = buddy_spare_frames(pool->buddy, BIT(node), zone, BUDDY_MARK_HIGH);
	uint64_t evicted = 0;

	if (spare < MIN(SWAP_AHEAD_FRAMES, reclaim_unbacked_pages(pool)) &&
	    !steer_can_help(pool, BIT(node), NULL))
		evicted = evict(pool, BIT(node), zone);
	pool_count(pool, COUNT_pgsteal_kswapd, freed + evicted);
	buddy_note_reclaim(pool->buddy, node, zone, freed + evicted);
	return evicted;
}

static uint64_t headroom_deficit(struct pool *pool, unsigned node, enum buddy_zone zone)
{
	uint64_t goal =
		MIN(2 * reclaim_headroom(pool, BIT(node), zone), reclaim_unbacked_pages(pool));

	if (!reclaim_was_short(pool, BIT(node), DEMAND_MS))
		return 0;
	return excess(goal + 1, buddy_spare_frames(pool->buddy, BIT(node), zone, BUDDY_MARK_HIGH));
}

uint64_t reclaim_run(void *context)
{
	struct pool *pool = context;
	struct pool_reclaim *reclaim = &pool->reclaim;
	enum buddy_zone zones[BUDDY_MAX_NODES];
	buddy_nodes_t still_low = 0, relieved = 0;
	uint64_t deficit = 0;

	pthread_mutex_lock(&reclaim->lock);
	buddy_nodes_t short_nodes = reclaim->short_nodes, low_nodes = reclaim->low_nodes;

	reclaim->low_nodes = 0;
	memcpy(zones, reclaim->zone, sizeof(zones));
	pthread_mutex_unlock(&reclaim->lock);

	if (short_nodes) {
		ahead_settle(pool, short_nodes);
		pool_count(pool, COUNT_pgsteal_kswapd, settle_balloons(pool, short_nodes, false));
	}
	for_each_bit(node, low_nodes)
		if (restore_watermark(pool, node, zones[node]))
			still_low |= BIT(node);
	for_each_bit(node, short_nodes) {
		uint64_t missing = headroom_deficit(pool, node, zones[node]);

		deficit += missing;
		relieved |= missing ? 0 : BIT(node);
	}

	pthread_mutex_lock(&reclaim->lock);
	reclaim->low_nodes |= still_low;
	reclaim->short_nodes &= ~relieved | reclaim->low_nodes;
	pthread_mutex_unlock(&reclaim->lock);

	uint64_t next_ms = steer(pool, short_nodes & ~relieved, deficit);

	if (still_low)
		return 0;
	return deficit ? PRESSURE_TICK_MS : next_ms;
}
