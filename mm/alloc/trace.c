#include "mm/alloc/trace.h"

#include <errno.h>
#include <stdlib.h>

#include "mm/alloc/layout.h"

int buddy_trace_start(struct buddy *buddy)
{
	int error;

	pthread_mutex_lock(&buddy->trace.lock);
	if (!buddy->trace.records)
		buddy->trace.records = calloc(BUDDY_TRACE_RECORDS, sizeof(*buddy->trace.records));
	error = buddy->trace.records ? 0 : -ENOMEM;
	buddy->trace.nr_recorded = 0;
	buddy->trace.start_ns = now_ns();
	pthread_mutex_unlock(&buddy->trace.lock);
	return error;
}

void buddy_trace_add(struct buddy *buddy, struct buddy_trace_record record)
{
	pthread_mutex_lock(&buddy->trace.lock);
	record.sequence = buddy->trace.nr_recorded++;
	record.time_ns = now_ns() - buddy->trace.start_ns;
	buddy->trace.records[record.sequence % BUDDY_TRACE_RECORDS] = record;
	pthread_mutex_unlock(&buddy->trace.lock);
}

size_t buddy_trace_read(struct buddy *buddy, struct buddy_trace_record *records, size_t max)
{
	uint64_t first;
	size_t count;

	pthread_mutex_lock(&buddy->trace.lock);
	count = min_u64(min_u64(max, BUDDY_TRACE_RECORDS), buddy->trace.nr_recorded);
	first = buddy->trace.nr_recorded - count;
	for (size_t i = 0; i < count; i++)
		records[i] = buddy->trace.records[(first + i) % BUDDY_TRACE_RECORDS];
	pthread_mutex_unlock(&buddy->trace.lock);
	return count;
}

void buddy_note_reclaim(struct buddy *buddy, unsigned node, enum buddy_zone highest_zone,
			uint64_t nr_frames)
{
	struct buddy_trace_record record = {
		.event = BUDDY_EVENT_RECLAIM,
		.node = node,
		.zone = highest_zone,
		.detail = nr_frames,
	};

	if (nr_frames && tunable(buddy, TUNABLE_TRACE))
		buddy_trace_add(buddy, record);
}

void buddy_note_migration(struct buddy *buddy, buddy_pfn_t from, buddy_pfn_t to, unsigned order)
{
	const struct zone *zone = zone_of(buddy, from);

	add_shared(buddy->counters[COUNTER_PGMIGRATE_SUCCESS], order_frames(order));
	if (zone)
		trace_block(zone, BUDDY_EVENT_MIGRATE, from, order, to);
}
