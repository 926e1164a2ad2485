/* The allocator's trace: a ring of recent events. Recording may happen under any other lock. */
#ifndef MM_ALLOC_TRACE_H
#define MM_ALLOC_TRACE_H

#include "mm/alloc/request.h"

/* Starts an empty trace. */
int buddy_trace_start(struct buddy *buddy);
void buddy_trace_add(struct buddy *buddy, struct buddy_trace_record record);

static inline void trace_block(const struct zone *zone, enum buddy_event event, buddy_pfn_t pfn,
			       unsigned order, uint64_t detail)
{
	if (likely(!tunable(zone->buddy, TUNABLE_TRACE)))
		return;
	struct buddy_trace_record record = {
		.event = event,
		.order = order,
		.node = zone->node,
		.zone = zone->kind,
		.pfn = pfn,
		.detail = detail,
	};

	buddy_trace_add(zone->buddy, record);
}

static inline void trace_request(const struct attempt *attempt, enum buddy_event event,
				 uint64_t detail)
{
	if (likely(!tunable(attempt->buddy, TUNABLE_TRACE)))
		return;
	struct buddy_trace_record record = {
		.event = event,
		.order = attempt->request->order,
		.node = attempt->home,
		.zone = attempt->highest,
		.detail = detail,
	};

	buddy_trace_add(attempt->buddy, record);
}

#endif
