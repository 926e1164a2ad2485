/* Swapping out, coldest first. */
#ifndef MM_RECLAIM_EVICT_H
#define MM_RECLAIM_EVICT_H

#include "mm/core/pool.h"

/* False without a swap file, and for a while after it has failed. */
bool evict_is_possible(const struct pool *pool);
/* Swaps out a block that has frames there; `direct` if someone waits. Returns frames freed. */
uint64_t evict(struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone, bool direct);

#endif
