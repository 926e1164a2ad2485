/*
 * Compaction. Within a zone, one scanner goes up from the bottom and empties partly used pageblocks
 * into the gaps that another finds on its way down from the top, until they meet.
 */
#ifndef MM_MIGRATE_COMPACT_H
#define MM_MIGRATE_COMPACT_H

#include "mm/core/pool.h"

/* The allocator's callback. */
bool compact_direct(void *pool, unsigned node, enum buddy_zone zone, unsigned order,
		    bool may_block);
int compact_nodes(struct pool *pool, buddy_nodes_t nodes, uint64_t *nr_moved,
		  struct progress *progress, struct error *error);

/* In the background only guests' frames move: the monitor's holds stay where they are. */
void compact_if_fragmented(struct pool *pool);
/* Compacts, and returns whether that made a free order-9 block. */
bool compact_for_huge_frame(struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone);

#endif
