/* The fast and slow paths of an allocation. Each returns whether it put a block in attempt->pfn. */
#ifndef MM_ALLOC_PATH_H
#define MM_ALLOC_PATH_H

#include "mm/alloc/request.h"

bool buddy_fast_path(struct attempt *attempt);
bool buddy_slow_path(struct attempt *attempt);
/* Tries every allowed zone at the attempt's depth, full or not. */
bool buddy_try_zones(struct attempt *attempt);
/* Whether the zone has enough free frames at the attempt's depth. */
bool buddy_zone_has_room(const struct attempt *attempt, const struct zone *zone);

/* Calls to the user's reclaim and compaction (reclaim.c). */

/* False without `wait`, and for a request made from within one of these callbacks. */
bool buddy_may_block(const struct attempt *attempt);
void buddy_wake_reclaim(const struct attempt *attempt, buddy_nodes_t nodes,
			enum buddy_zone highest);
/* Returns the number of frames freed. */
uint64_t buddy_reclaim_directly(const struct attempt *attempt);
/* For zone_reclaim_mode. Returns whether the zone has room afterwards. */
bool buddy_reclaim_zone(const struct attempt *attempt, struct zone *zone);
bool buddy_compact_zone(const struct attempt *attempt, struct zone *zone, bool may_block);
int buddy_out_of_memory(const struct attempt *attempt);

#endif
