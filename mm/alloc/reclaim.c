/* Calling out for reclaim, compaction and the out-of-memory handler. */
#include "mm/alloc/path.h"
#include "mm/alloc/trace.h"

/* Zone reclaim is for zones at most this far from the preferred one. */
#define NEAR_DISTANCE 30
/* The bits of zone_reclaim_mode that let it do more than drop what costs nothing. */
#define ZONE_RECLAIM_FS 2
#define ZONE_RECLAIM_IO 4

/* The instance whose blocking callback the calling thread is in. */
static __thread const struct buddy *calling_out;

static const struct buddy *enter_callback(const struct buddy *buddy)
{
	const struct buddy *outer = calling_out;

	calling_out = buddy;
	return outer;
}

static void leave_callback(const struct buddy *outer)
{
	calling_out = outer;
}

bool buddy_may_block(const struct attempt *attempt)
{
	return attempt->request->flags & BUDDY_WAIT && calling_out != attempt->buddy;
}

void buddy_wake_reclaim(const struct attempt *attempt, buddy_nodes_t nodes, enum buddy_zone highest)
{
	const struct buddy *buddy = attempt->buddy;
	struct buddy_shortage shortage = { attempt->request, nodes, highest };

	if (buddy->ops.wake && !(attempt->request->flags & BUDDY_NO_KSWAPD))
		buddy->ops.wake(buddy->context, &shortage);
}

static uint64_t reclaim(const struct attempt *attempt, const struct buddy_shortage *shortage)
{
	struct buddy *buddy = attempt->buddy;
	const struct buddy *outer = enter_callback(buddy);
	uint64_t freed = buddy->ops.reclaim ? buddy->ops.reclaim(buddy->context, shortage) : 0;

	leave_callback(outer);
	add_shared(buddy->counters[COUNTER_PGSTEAL_DIRECT], freed);
	trace_request(attempt, BUDDY_EVENT_RECLAIM, freed);
	return freed;
}

uint64_t buddy_reclaim_directly(const struct attempt *attempt)
{
	struct buddy_shortage shortage = { attempt->request, attempt->nodes, attempt->highest };

	add_shared(attempt->buddy->counters[COUNTER_ALLOCSTALL + attempt->highest], 1);
	return reclaim(attempt, &shortage);
}

bool buddy_reclaim_zone(const struct attempt *attempt, struct zone *zone)
{
	struct buddy *buddy = attempt->buddy;
	unsigned mode = tunable(buddy, TUNABLE_ZONE_RECLAIM);
	struct buddy_request request = *attempt->request;
	struct buddy_shortage shortage = { &request, node_bit(zone->node), zone->kind };
	bool has_room;

	if (!peek(zone->managed) ||
	    buddy_distance(buddy, attempt->preferred->node, zone->node) > NEAR_DISTANCE)
		return false;
	if (!(mode & ZONE_RECLAIM_FS))
		request.flags &= ~BUDDY_FS;
	if (!(mode & ZONE_RECLAIM_IO))
		request.flags &= ~BUDDY_IO;
	/* What it freed is in this thread's cache, where the watermark does not see it. */
	if (reclaim(attempt, &shortage))
		buddy_drain_local(buddy);
	has_room = buddy_zone_has_room(attempt, zone);
	if (has_room)
		add_shared(buddy->counters[COUNTER_ZONE_RECLAIM_SUCCESS], 1);
	else
		add_shared(buddy->counters[COUNTER_ZONE_RECLAIM_FAILED], 1);
	return has_room;
}

bool buddy_compact_zone(const struct attempt *attempt, struct zone *zone, bool may_block)
{
	const struct buddy *buddy = attempt->buddy, *outer = enter_callback(buddy);
	unsigned order = attempt->request->order;
	bool made = buddy->ops.compact(buddy->context, zone->node, zone->kind, order, may_block);

	leave_callback(outer);
	trace_block(zone, BUDDY_EVENT_COMPACT, 0, order, made);
	return made;
}

int buddy_out_of_memory(const struct attempt *attempt)
{
	const struct buddy *buddy = attempt->buddy, *outer = enter_callback(buddy);
	struct buddy_shortage shortage = { attempt->request, attempt->nodes, attempt->highest };
	int verdict =
		buddy->ops.out_of_memory ? buddy->ops.out_of_memory(buddy->context, &shortage) : 0;

	leave_callback(outer);
	return verdict;
}
