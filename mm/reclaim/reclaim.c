#include "mm/reclaim/reclaim.h"

#include "mm/balloon/pages.h"
#include "mm/balloon/policy.h"
#include "mm/core/placement.h"
#include "mm/core/pressure.h"
#include "mm/core/waiters.h"
#include "mm/migrate/move.h"
#include "mm/reclaim/drop.h"
#include "mm/reclaim/evict.h"
#include "mm/reclaim/state.h"
#include "mm/reclaim/throttle.h"

#define BATCH_FRAMES 32
/* Background swapping goes this far past high, so that faults can still have huge frames. */
#define SWAP_AHEAD_FRAMES (4 * (uint64_t)BLOCK_PAGES)

bool reclaim_has_hope(struct pool *pool, buddy_nodes_t nodes, const struct guest *guest)
{
	return balloon_policy_can_help(pool, nodes, guest) ||
	       !guest_set_is_empty(&pool->killed_guests);
}

static void note_shortage(struct pool *pool, buddy_nodes_t nodes, enum buddy_zone zone,
			  bool below_low)
{
	bool news = pressure_note(pool, nodes, zone);

	if (news)
		balloon_policy_wake(pool);
	nodes &= pool->online;
	if (below_low && (nodes & ~atomic_fetch_or(&pool->reclaim->low_nodes[zone], nodes))) {
		worker_schedule(&pool->reclaim->worker, 0);
		news = true;
	}
	pool_count(pool, COUNT_pageoutrun, news);
}

void reclaim_wake(void *pool, const struct buddy_shortage *shortage)
{
	note_shortage(pool, shortage->nodes, shortage->highest_zone, true);
}

void reclaim_watch(struct guest *guest)
{
	struct pool *pool = guest->pool;
	buddy_nodes_t nodes = guest_allowed_nodes(guest);
	enum buddy_zone zone = placement_highest_zone(guest);
	uint64_t spare = buddy_spare_frames(pool->buddy, nodes, zone, BUDDY_MARK_LOW);

	if (spare)
		balloon_clear_reserve(guest);
	if (spare < pressure_unbacked_pages(pool) && spare < pressure_headroom(pool, nodes, zone))
		note_shortage(pool, nodes, zone, spare < BLOCK_PAGES);
}

/* Until there are nr_frames above the mark, or no reclaimable hold is left. */
static uint64_t drop_holds(struct pool *pool, buddy_nodes_t nodes, enum buddy_zone zone,
			   enum buddy_mark mark, uint64_t nr_frames)
{
	uint64_t freed = 0, dropped;

	while (buddy_spare_frames(pool->buddy, nodes, zone, mark) < nr_frames &&
	       (dropped = pool->ops->reclaim_holds(pool, nodes, zone, BATCH_FRAMES)))
		freed += dropped;
	return freed;
}

static uint64_t spare_above(struct pool *pool, const struct buddy_shortage *shortage,
			    enum buddy_mark mark)
{
	return buddy_spare_frames(pool->buddy, shortage->nodes, shortage->highest_zone, mark);
}

static bool need_not_wait(struct guest *guest)
{
	return guest && (guest->killed || balloon_may_use_reserve(guest));
}

/* A trickle does not count, or one guest could keep another from swap for ever. */
static bool wait_for_balloons(struct pool *pool, const struct buddy_shortage *shortage,
			      struct guest *guest, uint64_t wanted)
{
	uint64_t goal = spare_above(pool, shortage, BUDDY_MARK_MIN) + wanted, start_ms = now_ms();
	bool could_swap = (shortage->request->flags & BUDDY_IO) &&
			  evict_is_possible(pool, shortage->nodes, shortage->highest_zone);
	uint64_t deadline_ms =
		start_ms + (could_swap ? throttle_left_ms(pool) : THROTTLE_BUDGET_MS);
	struct waiter listener = { .guest = guest };
	bool met;

	if (deadline_ms == start_ms || !reclaim_has_hope(pool, shortage->nodes, guest))
		return false;
	waiter_join(pool, &listener);
	note_shortage(pool, shortage->nodes, shortage->highest_zone, false);
	balloon_policy_wake(pool);
	while (!(met = spare_above(pool, shortage, BUDDY_MARK_MIN) >= goal) &&
	       !need_not_wait(guest) && reclaim_has_hope(pool, shortage->nodes, guest) &&
	       waiter_sleep(pool, &listener, deadline_ms))
		;
	waiter_leave(pool, &listener);

	uint64_t waited_ms = now_ms() - start_ms;

	waited_ms = MIN(waited_ms, deadline_ms - start_ms);
	pool_count(pool, COUNT_balloon_wait_ms, waited_ms);
	if (could_swap)
		throttle_charge(pool, waited_ms);
	return met;
}

static uint64_t reclaim_for(struct pool *pool, const struct buddy_shortage *shortage,
			    struct reclaim_caller *caller)
{
	struct guest *guest = caller->guest;
	const struct buddy_request *request = shortage->request;
	uint64_t wanted = MAX(BATCH_FRAMES, BIT(request->order));
	buddy_nodes_t nodes = shortage->nodes;
	enum buddy_zone zone = shortage->highest_zone;
	uint64_t freed = pool->ops->reclaim_holds(pool, nodes, zone, wanted);

	freed += drop_holds(pool, nodes, zone, BUDDY_MARK_LOW, wanted);
	if (!freed)
		freed = balloons_flush(pool, nodes, true);
	if (!freed && !spare_above(pool, shortage, BUDDY_MARK_LOW))
		freed = move_upwards(pool, nodes, zone);
	if ((freed && spare_above(pool, shortage, BUDDY_MARK_MIN)) || need_not_wait(guest))
		return freed;
	if ((request->flags & BUDDY_FS) && wait_for_balloons(pool, shortage, guest, wanted))
		return freed + wanted;
	if (!(request->flags & BUDDY_IO) || caller->skips_eviction || need_not_wait(guest))
		return freed;
	return freed + evict(pool, nodes, zone, caller);
}

uint64_t reclaim_direct(void *context, const struct buddy_shortage *shortage)
{
	struct reclaim_caller nobody = { 0 };
	struct reclaim_caller *caller =
		shortage->request->caller ? shortage->request->caller : &nobody;
	uint64_t freed = reclaim_for(context, shortage, caller);

	caller->nr_freed += freed;
	return freed;
}

/* Returns whether it swapped a block out, so that another round may help. */
static bool restore_watermark(struct pool *pool, unsigned node, enum buddy_zone zone)
{
	/* Splitting a block that its balloon's next request would complete is a waste. */
	uint64_t freed = balloons_flush(pool, BIT(node), false), evicted = 0;

	/* Only movable requests can use free CMA frames, and they would not have woken us. */
	freed += drop_holds(pool, BIT(node), zone, BUDDY_MARK_HIGH,
			    1 + pool_free_cma(pool, BIT(node), zone));
	buddy_reclaim_done(pool->buddy, node);
	if (buddy_spare_frames(pool->buddy, BIT(node), zone, BUDDY_MARK_HIGH) <
		    MIN(SWAP_AHEAD_FRAMES, pressure_unbacked_pages(pool)) &&
	    !(reclaim_has_hope(pool, BIT(node), NULL) && throttle_left_ms(pool)))
		evicted = evict(pool, BIT(node), zone, NULL);
	pool_count(pool, COUNT_pgsteal_kswapd, freed + evicted);
	buddy_note_reclaim(pool->buddy, node, zone, freed + evicted);
	return evicted;
}

static uint64_t reclaim_run(void *context)
{
	struct pool *pool = context;
	uint64_t next_ms = NEVER;

	for (unsigned zone = 0; zone < BUDDY_NR_ZONES; zone++) {
		_Atomic buddy_nodes_t *low_nodes = &pool->reclaim->low_nodes[zone];

		for_each_bit(node, atomic_exchange(low_nodes, 0)) {
			if (restore_watermark(pool, node, zone)) {
				*low_nodes |= BIT(node);
				next_ms = 0;
			}
		}
	}
	return next_ms;
}

void reclaim_create(struct pool *pool)
{
	pool->reclaim = pool_zalloc(pool, sizeof(*pool->reclaim));
	pool_add_worker(pool, &pool->reclaim->worker, "reclaim", reclaim_run);
}

int reclaim_attach(struct guest *guest, struct error *error)
{
	guest->reclaim = zalloc(sizeof(*guest->reclaim));
	return drop_create(guest, error);
}

void reclaim_detach(struct guest *guest)
{
	if (guest->reclaim)
		drop_destroy(guest);
	free(guest->reclaim);
}
