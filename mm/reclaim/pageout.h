/*
 * Evicting one block. Pages that a clone's snapshot has are dropped. The others go into the store,
 * and those that it refuses go to swap. Pages with nowhere to go stay inactive. They cannot change
 * unseen, so they are not offered again until the guest has touched them.
 */
#ifndef MM_RECLAIM_PAGEOUT_H
#define MM_RECLAIM_PAGEOUT_H

#include "mm/reclaim/isolate.h"
#include "mm/store/blocks.h"

/* One request's context, over all the blocks that it tries. */
struct pageout {
	buddy_nodes_t nodes; /* where frames are wanted */
	enum buddy_zone highest_zone;
	const struct guest *for_guest; /* whose fault waits, or NULL */
	bool may_store, may_swap;
	enum store_effort effort;
	bool is_throttled; /* it waits for a clone only within the budget of throttle.h */

	/* Results: */
	uint64_t nr_freed;   /* frames */
	uint64_t nr_evicted; /* pages */
	int swap_failure;    /* which also clears may_swap */
	bool must_retry;     /* a block was busy, or the host refused something */
};

/* Whether any page of the guest could go anywhere. */
bool pageout_suits_guest(const struct pageout *pageout, const struct guest *guest);
/* Whether the block has frames that are wanted and could be freed. The caller holds no block. */
bool pageout_suits_block(struct pageout *pageout, struct guest *guest, uint64_t index);
/* Evicts what has stayed inactive in a watched block, or with `all`, all pages of any block. */
void pageout_block(struct pageout *pageout, struct guest *guest, uint64_t index, bool all);

#endif
