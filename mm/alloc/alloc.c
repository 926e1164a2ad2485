/*
 * The entry to allocation. Most requests ask for nothing special and find the nearest zone well
 * stocked: a shortcut gives those the block that the fast path would, without setting up a walk.
 * buddy_alloc() is the shortcut for single frames, and alloc_block() that for larger blocks. At any
 * obstacle they leave the request to alloc_general(), which alone can serve every kind.
 */
#include <errno.h>

#include "mm/alloc/counts.h"
#include "mm/alloc/debug.h"
#include "mm/alloc/freelist.h"
#include "mm/alloc/layout.h"
#include "mm/alloc/path.h"
#include "mm/alloc/thread.h"
#include "mm/alloc/trace.h"
#include "mm/alloc/warn.h"
#include "mm/alloc/watermark.h"

/* The shortcut takes no request with one of these. */
#define SPECIAL_FLAGS                                                                              \
	(BUDDY_HIGH | BUDDY_THISNODE | BUDDY_WRITE | BUDDY_COLD | BUDDY_ZERO | ~ALL_FLAGS)

static int fail(const struct attempt *attempt, bool injected)
{
	add_shared(attempt->buddy->counters[COUNTER_FAIL], 1);
	trace_request(attempt, BUDDY_EVENT_FAIL, attempt->request->flags);
	if (!(attempt->request->flags & BUDDY_NOWARN))
		buddy_warn_failure(attempt, injected);
	return injected ? -EAGAIN : -ENOMEM;
}

static NOINLINE int alloc_general(struct buddy *buddy, const struct buddy_request *request,
				  buddy_pfn_t *pfn)
{
	struct attempt attempt;

	do {
		if (!buddy_attempt_begin(&attempt, buddy, request))
			return -EINVAL;
		if (tunable(buddy, TUNABLE_FAIL_PROBABILITY) &&
		    buddy_inject_failure(buddy, request))
			return fail(&attempt, true);
		if (!buddy_fast_path(&attempt) && !buddy_slow_path(&attempt))
			return fail(&attempt, false);
	} while (!block_is_sound(buddy, attempt.pfn, request->order));
	if (request->flags & BUDDY_ZERO && buddy->ops.zero)
		buddy->ops.zero(buddy->context, attempt.pfn, order_frames(request->order));
	if (tunable(buddy, TUNABLE_TRACE))
		trace_block(zone_of(buddy, attempt.pfn), BUDDY_EVENT_ALLOC, attempt.pfn,
			    request->order, request->flags);
	*pfn = attempt.pfn;
	return 0;
}

/* The zone that the fast path would try first, if the request is plain and the zone has room. */
static ALWAYS_INLINE struct zone *shortcut_zone(const struct buddy *buddy,
						const struct buddy_request *request, unsigned order)
{
	unsigned flags = request->flags, highest = buddy->highest_zone[flags & ZONE_FLAGS];
	struct zone *zone;

	if (unlikely((flags & SPECIAL_FLAGS) | request->policy | request->zone_limit |
		     request->cpuset | peek(buddy->watched)))
		return NULL;
	if (unlikely(request->node >= buddy->nr_nodes || highest == BUDDY_NR_ZONES ||
		     (flags & TYPE_FLAGS) == TYPE_FLAGS))
		return NULL;
	zone = buddy->nodes[request->node].nearest[highest];
	/* The mask changes nothing, but lets the compiler drop the tests for those flags. */
	if (unlikely(!zone || !watermark_ok(zone, zone_boosted_mark(zone, BUDDY_MARK_LOW),
					    flags & ~SPECIAL_FLAGS, order, highest)))
		return NULL;
	return zone;
}

static NOINLINE int alloc_block(struct buddy *buddy, const struct buddy_request *request,
				buddy_pfn_t *pfn)
{
	unsigned order = request->order;
	enum buddy_type type = flags_type(request->flags);
	struct zone *zone = order <= BUDDY_MAX_ORDER ? shortcut_zone(buddy, request, order) : NULL;
	buddy_pfn_t block;

	if (unlikely(!zone))
		return alloc_general(buddy, request, pfn);
	zone_lock(zone);
	if (unlikely(!freelist_has(zone, type, order))) {
		zone_unlock(zone);
		return alloc_general(buddy, request, pfn);
	}
	block = freelist_take(zone, type, order, 0);
	frame_hand_out(zone->frames, block, order, request->flags, request->owner);
	count_alloc(zone->counts, order, 0);
	count_placement(zone->counts, true, zone->node == request->node);
	zone_unlock(zone);
	*pfn = block;
	return 0;
}

int buddy_alloc(struct buddy *buddy, const struct buddy_request *request, buddy_pfn_t *pfn)
{
	enum buddy_type type = flags_type(request->flags);
	struct cache *cache;
	struct zone *zone;
	buddy_pfn_t frame;

	if (request->order)
		return alloc_block(buddy, request, pfn);
	zone = shortcut_zone(buddy, request, 0);
	cache = zone ? thread_recent_cache(buddy, zone) : NULL;
	if (unlikely(!cache || !cache_try_lock(cache)))
		return alloc_general(buddy, request, pfn);
	if (unlikely(ring_is_empty(&cache->rings[type]) ||
		     cache->deltas[BUDDY_COUNT_ALLOCATED] >= COUNT_THRESHOLD)) {
		cache_unlock(cache);
		return alloc_general(buddy, request, pfn);
	}
	frame = cache_pop(cache, type, false);
	frame_hand_out(buddy->frames, frame, 0, request->flags, request->owner);
	count_alloc(cache->deltas, 0, 0);
	count_placement(cache->deltas, true, zone->node == request->node);
	cache_unlock(cache);
	*pfn = frame;
	return 0;
}
