/*
 * Emptying a node or a range of frames: isolate it so that nothing new arrives, move everything
 * off, and claim it. On any failure the isolation ends and the memory is usable as before.
 */
#ifndef MM_MIGRATE_EVACUATE_H
#define MM_MIGRATE_EVACUATE_H

#include "mm/core/pool.h"

struct area {
	buddy_nodes_t nodes;
	buddy_pfn_t start, end;
};

/* Fails unless all of the area is free. */
typedef int claim_fn(struct pool *pool, struct area area);

/* Empties and claims a range in the CMA area or, in a pool that has none, anywhere. */
int evacuate_contig(struct pool *pool, uint64_t nr_frames, claim_fn *claim, buddy_pfn_t *start,
		    struct progress *progress, struct error *error);

#endif
