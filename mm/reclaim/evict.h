/*
 * Taking frames from cold pages. Those that a clone's snapshot has are dropped. Others go into the
 * store while it has room, and otherwise to swap. The store
 * writes back once it has half of the nodes that are short. Without swap it may have seven eighths,
 * beyond which guests would only take turns with each other's last pages.
 */
#ifndef MM_RECLAIM_EVICT_H
#define MM_RECLAIM_EVICT_H

#include "mm/core/pool.h"

bool evict_is_possible(const struct pool *pool, buddy_nodes_t nodes);
/* Evicts a block that has frames there; `direct` if someone waits. Returns frames freed. */
uint64_t evict(struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone, bool direct);

#endif
