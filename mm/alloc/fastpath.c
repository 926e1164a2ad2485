/* Choosing a zone and taking a block from it. */
#include "mm/alloc/counts.h"
#include "mm/alloc/pageblock.h"
#include "mm/alloc/path.h"
#include "mm/alloc/thread.h"
#include "mm/alloc/watermark.h"

/* Handing out as many frames as it has advances a zone's fair time by 1 << this. */
#define FAIR_TIME_SHIFT 40

static ALWAYS_INLINE void hand_out(const struct attempt *attempt, const struct zone *zone,
				   int64_t *counts)
{
	const struct buddy_request *request = attempt->request;
	bool hit = zone->node == attempt->preferred->node;

	frame_hand_out(zone->frames, attempt->pfn, request->order, request->flags, request->owner);
	count_alloc(counts, request->order, request->flags);
	count_placement(counts, hit, zone->node == request->node);
	if (request->policy == BUDDY_POLICY_INTERLEAVE && zone->node == attempt->home)
		counts[BUDDY_COUNT_INTERLEAVE]++;
	if (!hit)
		add_shared(attempt->preferred->counts[BUDDY_COUNT_FOREIGN], 1);
}

static bool take_from_cache(struct attempt *attempt, struct cache *cache)
{
	unsigned flags = attempt->request->flags;
	enum buddy_type type = flags_type(flags);
	bool found;

	cache_lock(cache);
	found = !ring_is_empty(&cache->rings[type]) ||
		buddy_cache_refill(cache, type, attempt->may_mix);
	if (found) {
		attempt->pfn = cache_pop(cache, type, flags & BUDDY_COLD);
		hand_out(attempt, cache->zone, cache->deltas);
		cache_fold_if_due(cache);
	}
	cache_unlock(cache);
	return found;
}

static NOINLINE bool take_from_lists(struct attempt *attempt, struct zone *zone)
{
	unsigned flags = attempt->request->flags, order = attempt->request->order;
	bool atomic = may_use_highatomic(flags, order), found;
	enum buddy_type source = BUDDY_TYPE_HIGHATOMIC;

	zone_lock(zone);
	found = (atomic && freelist_has(zone, source, order)) ||
		find_source(zone, flags_type(flags), order, attempt->may_mix, &source);
	if (found) {
		attempt->pfn = freelist_take(zone, source, order,
					     tunable(zone->buddy, TUNABLE_GUARD_ORDER));
		hand_out(attempt, zone, zone->counts);
		if (atomic)
			buddy_highatomic_reserve(zone, attempt->pfn);
	}
	zone_unlock(zone);
	return found;
}

static bool take_from_zone(struct attempt *attempt, struct zone *zone)
{
	struct cache *cache = attempt->request->order ? NULL : thread_cache(zone);
	bool found = cache ? take_from_cache(attempt, cache) : take_from_lists(attempt, zone);

	if (unlikely(peek(zone->wake_pending)) && !(attempt->request->flags & BUDDY_NO_KSWAPD)) {
		publish(zone->wake_pending, false);
		buddy_wake_reclaim(attempt, node_bit(zone->node), zone->kind);
	}
	return found;
}

static ALWAYS_INLINE bool has_room(const struct attempt *attempt, const struct zone *zone,
				   enum depth depth)
{
	int64_t mark;

	switch (depth) {
	case DEPTH_LOW:
		mark = zone_boosted_mark(zone, BUDDY_MARK_LOW);
		break;
	case DEPTH_MIN:
		mark = zone_boosted_mark(zone, BUDDY_MARK_MIN);
		break;
	case DEPTH_UNBOOSTED_MIN:
		mark = peek(zone->marks[BUDDY_MARK_MIN]);
		break;
	default:
		return true;
	}
	return watermark_ok(zone, mark, attempt->request->flags, attempt->request->order,
			    attempt->highest);
}

bool buddy_zone_has_room(const struct attempt *attempt, const struct zone *zone)
{
	return has_room(attempt, zone, attempt->depth);
}

bool buddy_try_zones(struct attempt *attempt)
{
	for (struct zone *zone = attempt->preferred; zone; zone = attempt_next_zone(attempt, zone))
		if (buddy_zone_has_room(attempt, zone) && take_from_zone(attempt, zone))
			return true;
	return false;
}

static inline bool is_too_dirty(const struct attempt *attempt, const struct zone *zone)
{
	const struct node *node = &attempt->buddy->nodes[zone->node];
	int64_t dirty = 0, managed = 0;

	if (!(attempt->request->flags & BUDDY_WRITE))
		return false;
	for (unsigned kind = 0; kind < BUDDY_NR_ZONES; kind++) {
		if (node->zones[kind]) {
			dirty += peek(node->zones[kind]->counts[BUDDY_COUNT_DIRTY]);
			managed += (int64_t)peek(node->zones[kind]->managed);
		}
	}
	return dirty > managed * tunable(attempt->buddy, TUNABLE_DIRTY_RATIO) / 100;
}

/*
 * Each zone has a clock that runs in inverse proportion to its size as it serves, and the one that
 * is furthest behind serves next. A zone that sat out rejoins at the node's time, with no backlog.
 */
static NOINLINE bool take_fairly(struct attempt *attempt)
{
	struct node *node = &attempt->buddy->nodes[attempt->preferred->node];
	uint64_t now = peek(node->fair_time), cost;
	int64_t least_lead = INT64_MAX;
	struct zone *chosen = NULL;

	for (unsigned kind = attempt->highest + 1; kind--;) {
		struct zone *zone = node->zones[kind];
		int64_t lead = zone ? (int64_t)(peek(zone->fair_time) - now) : INT64_MAX;

		if (lead < least_lead && buddy_zone_has_room(attempt, zone)) {
			least_lead = lead < 0 ? 0 : lead;
			chosen = zone;
		}
	}
	if (!chosen || is_too_dirty(attempt, chosen))
		return false;
	cost = order_frames(FAIR_TIME_SHIFT + attempt->request->order) / chosen->present;
	publish(node->fair_time, now + least_lead);
	publish(chosen->fair_time, now + least_lead + cost);
	return take_from_zone(attempt, chosen);
}

static inline bool zone_reclaim_applies(const struct attempt *attempt)
{
	return tunable(attempt->buddy, TUNABLE_ZONE_RECLAIM) && buddy_may_block(attempt);
}

/*
 * Walks the zonelist from one position up to another, at the low mark. Zone reclaim waits for the
 * walk that may mix types, which comes to the same zones again.
 */
static bool walk(struct attempt *attempt, unsigned start, unsigned end, bool skip_full)
{
	const struct node *home = &attempt->buddy->nodes[attempt->home];

	for (unsigned i = start; i < end; i = skip_full ? zonelist_skip_full(home, i + 1) : i + 1) {
		struct zone *zone = home->zonelist[i];

		if (!attempt_allows(attempt, zone) || is_too_dirty(attempt, zone))
			continue;
		if (has_room(attempt, zone, DEPTH_LOW) ||
		    (attempt->may_mix && zone_reclaim_applies(attempt) &&
		     buddy_reclaim_zone(attempt, zone))) {
			if (take_from_zone(attempt, zone))
				return true;
		} else if (skip_full) {
			buddy_zonelist_note_full(zone, attempt->home);
		}
	}
	return false;
}

/* Tries the preferred node's zones without mixing types in a pageblock, if it has several. */
static bool take_unmixed(struct attempt *attempt, unsigned start, bool skip_full)
{
	const struct zone *preferred = attempt->preferred;
	unsigned end = preferred->position[attempt->home] + preferred->nr_below + 1;
	bool found;

	/* Zone reclaim is there to keep requests in the preferred zone when it is short. */
	if (!preferred->nr_below || start >= end ||
	    (zone_reclaim_applies(attempt) && !buddy_zone_has_room(attempt, preferred)))
		return false;
	attempt->may_mix = false;
	found = walk(attempt, start, end, skip_full);
	attempt->may_mix = true;
	return found;
}

/*
 * A zone that is known to be full is skipped, unless `high` or zone reclaim could still get a block
 * from it. That knowledge can be stale, so the last walk looks at every zone.
 */
bool buddy_fast_path(struct attempt *attempt)
{
	const struct buddy *buddy = attempt->buddy;
	bool skip_full = !(attempt->request->flags & BUDDY_HIGH) && !zone_reclaim_applies(attempt);
	unsigned first, start;

	if (!attempt->preferred)
		return false;
	if (unlikely(tunable(buddy, TUNABLE_FAIRNESS)) && take_fairly(attempt))
		return true;
	first = attempt->preferred->position[attempt->home];
	start = skip_full ? zonelist_skip_full(&buddy->nodes[attempt->home], first) : first;
	return take_unmixed(attempt, start, skip_full) ||
	       walk(attempt, start, buddy->nr_zones, skip_full) ||
	       (skip_full && walk(attempt, first, buddy->nr_zones, false));
}
