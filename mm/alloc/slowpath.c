/* When no zone is above its low mark: reserves, compaction, reclaim and then out of memory. */
#include "mm/alloc/pageblock.h"
#include "mm/alloc/path.h"
#include "mm/alloc/watermark.h"

/* Above this order, a failure says more about fragmentation than about lack of memory. */
#define COSTLY_ORDER 3
#define MAX_IDLE_ROUNDS 16
#define MAX_DEFERRAL_SHIFT 6
#define NOFAIL_PAUSE_NS 1000000

enum compaction {
	COMPACT_QUICKLY,     /* without blocking; sets and obeys the deferral */
	COMPACT_BLOCKING,    /* except where the quick attempt was deferred */
	COMPACT_INSISTENTLY, /* everywhere, for a request that is trying again */
};

struct slow_attempt {
	struct attempt *attempt;
	bool deferred[MAX_ZONES]; /* by zone: the quick attempt was turned away */
};

/* Leaves the depth at min, by which should_compact() judges a zone. */
static bool try_at(struct attempt *attempt, enum depth depth)
{
	bool found;

	attempt->depth = depth;
	found = buddy_try_zones(attempt);
	attempt->depth = DEPTH_MIN;
	return found;
}

static bool try_reserves(struct attempt *attempt)
{
	unsigned flags = attempt->request->flags & (BUDDY_MEMALLOC | BUDDY_NOMEMALLOC);

	return try_at(attempt, DEPTH_MIN) ||
	       (flags == BUDDY_MEMALLOC && try_at(attempt, DEPTH_ALL));
}

/* Neither the HighAtomic reserve nor a boost is worth a failure. */
static bool try_last_resort(struct attempt *attempt)
{
	const struct buddy_request *request = attempt->request;

	if (try_at(attempt, DEPTH_UNBOOSTED_MIN))
		return true;
	if (may_use_highatomic(request->flags, request->order))
		return false;
	for (struct zone *zone = attempt->preferred; zone;
	     zone = attempt_next_zone(attempt, zone)) {
		zone_lock(zone);
		buddy_highatomic_release(zone, flags_type(request->flags));
		zone_unlock(zone);
	}
	return try_at(attempt, DEPTH_UNBOOSTED_MIN) || try_reserves(attempt);
}

static bool use_up_deferral(struct zone *zone, unsigned order)
{
	bool deferred;

	zone_lock(zone);
	deferred = zone->deferral.skips_left && order >= zone->deferral.order;
	zone->deferral.skips_left -= deferred;
	zone_unlock(zone);
	if (deferred)
		add_shared(zone->buddy->counters[COUNTER_COMPACT_DEFERRED], 1);
	return deferred;
}

static void extend_deferral(struct zone *zone, unsigned order)
{
	zone_lock(zone);
	if (!zone->deferral.shift || order < zone->deferral.order)
		zone->deferral.order = order;
	zone->deferral.shift = min_u64(zone->deferral.shift + 1, MAX_DEFERRAL_SHIFT);
	zone->deferral.skips_left = (1U << zone->deferral.shift) - 1;
	zone_unlock(zone);
}

static void end_deferral(struct zone *zone, unsigned order)
{
	zone_lock(zone);
	if (order >= zone->deferral.order) {
		zone->deferral.shift = 0;
		zone->deferral.skips_left = 0;
	}
	zone_unlock(zone);
}

static bool should_compact(struct slow_attempt *slow, struct zone *zone, enum compaction how)
{
	/* Compaction frees nothing, so it cannot help a zone that is short of frames. */
	if (!buddy_zone_has_room(slow->attempt, zone))
		return false;
	if (how == COMPACT_QUICKLY)
		slow->deferred[zone->index] = use_up_deferral(zone, slow->attempt->request->order);
	return how == COMPACT_INSISTENTLY || !slow->deferred[zone->index];
}

static bool try_compaction(struct slow_attempt *slow, enum compaction how)
{
	struct attempt *attempt = slow->attempt;
	struct buddy *buddy = attempt->buddy;
	unsigned order = attempt->request->order;
	bool stalled = false, found = false;

	if (!order || !buddy->ops.compact)
		return false;
	for (struct zone *zone = attempt->preferred; zone && !found;
	     zone = attempt_next_zone(attempt, zone)) {
		if (!should_compact(slow, zone, how))
			continue;
		stalled = true;
		if (buddy_compact_zone(attempt, zone, how != COMPACT_QUICKLY)) {
			end_deferral(zone, order);
			buddy_drain_local(buddy);
			found = try_reserves(attempt);
		} else if (how == COMPACT_QUICKLY) {
			extend_deferral(zone, order);
		}
	}
	if (stalled) {
		enum counter outcome = found ? COUNTER_COMPACT_SUCCESS : COUNTER_COMPACT_FAIL;

		add_shared(buddy->counters[COUNTER_COMPACT_STALL], 1);
		add_shared(buddy->counters[outcome], 1);
	}
	return found;
}

static bool may_repeat(const struct buddy_request *request)
{
	return !(request->flags & BUDDY_NORETRY) &&
	       (request->order <= COSTLY_ORDER || request->flags & BUDDY_REPEAT);
}

static bool try_blocking(struct attempt *attempt)
{
	struct slow_attempt slow = { .attempt = attempt };
	enum compaction how = COMPACT_BLOCKING;
	unsigned idle_rounds = 0;

	if (try_compaction(&slow, COMPACT_QUICKLY))
		return true;
	do {
		idle_rounds = buddy_reclaim_directly(attempt) ? 0 : idle_rounds + 1;
		buddy_drain(attempt->buddy);
		if (try_reserves(attempt) || try_compaction(&slow, how))
			return true;
		how = COMPACT_INSISTENTLY;
	} while (may_repeat(attempt->request) && idle_rounds < MAX_IDLE_ROUNDS);
	return false;
}

/* A nofail request asks the handler at any order, because nothing else could end it. */
static bool should_start_over(const struct attempt *attempt)
{
	const struct buddy_request *request = attempt->request;
	bool nofail = request->flags & BUDDY_NOFAIL;
	int verdict;

	if (!nofail && (request->order > COSTLY_ORDER || request->flags & BUDDY_NORETRY))
		return false;
	verdict = buddy_out_of_memory(attempt);
	if (verdict || !nofail)
		return verdict > 0;
	nanosleep(&(struct timespec){ .tv_nsec = NOFAIL_PAUSE_NS }, NULL);
	return true;
}

bool buddy_slow_path(struct attempt *attempt)
{
	bool may_block = buddy_may_block(attempt);

	buddy_attempt_allow(attempt, attempt->slow_nodes);
	if (!attempt->preferred)
		return false;
	do {
		buddy_wake_reclaim(attempt, attempt->nodes, attempt->highest);
		if (try_reserves(attempt) || (may_block && try_blocking(attempt)) ||
		    try_last_resort(attempt))
			return true;
	} while (may_block && should_start_over(attempt));
	return false;
}
