/*
 * Eviction chooses the pages that give up their frames. It takes the first of these that frees any:
 *   1. If the store has more than half of the memory, its oldest pages are written back to swap.
 *   2. Cold blocks go (cold.h). The `reclaim` worker goes no further than this.
 *   3. Pages that may be in use go. The guest that asks for the frame pays, unless it only wants
 *      its working set back. Next is the guest that needs most memory for its --shares, and so on.
 *   4. Every block is tried again, for any gain at all, and then every page in the store.
 * The store takes no more once it has seven eighths, beyond which guests could only take turns with
 * each other's last pages.
 */
#ifndef MM_RECLAIM_EVICT_H
#define MM_RECLAIM_EVICT_H

#include "mm/core/pool.h"

/* The context of direct reclaim. It travels through the allocator as buddy_request.caller. */
struct reclaim_caller {
	struct guest *guest;    /* may be NULL */
	bool wants_working_set; /* see workingset_has_lost() */
	bool skips_eviction;

	/* Results: */
	uint64_t nr_freed;
	bool found_nothing; /* in a full pass over all four steps, with nothing in its way */
};

bool evict_is_possible(const struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone);
/* Frees about a block's frames there, and returns how many. The worker has no caller. */
uint64_t evict(struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone,
	       struct reclaim_caller *caller);

#endif
