/*
 * The inactive lists, one for each zone: blocks that were deactivated, oldest first.
 *
 * The host does not tell us which pages a guest uses, so we find out. A clock hand goes round each
 * zone's frames and deactivates their blocks, until a quarter of what is in use there is inactive.
 * Touching an inactive block costs one fault and no I/O, and can make its entry stale. The hand
 * only meets frames, so its work does not depend on the number or the size of guests.
 */
#ifndef MM_RECLAIM_INACTIVE_H
#define MM_RECLAIM_INACTIVE_H

#include "mm/core/block.h"

struct victim {
	struct guest *guest;
	uint64_t block_index, inactive_ms;
};

void inactive_create(struct pool *pool);
void inactive_destroy(struct pool *pool);

/* Takes the coldest block that has frames there off its list, with a reference to its guest. */
bool inactive_take(struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone,
		   struct victim *victim);
/* With the block locked: whether its guest can do without it. */
bool inactive_may_evict(const struct guest *guest, const struct block *block);

#endif
