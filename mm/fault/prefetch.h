/*
 * The pages that the clones of a snapshot touch first. Fetching those in one go spares most of the
 * faults of a start.
 *
 * A page that was fetched ahead causes no fault, so nothing tells whether it was needed. Therefore
 * every sixteenth clone, beginning with the first, gets none and is watched. The others get what
 * the last two of those touched. A pool remembers this of the snapshots that were used last.
 */
#ifndef MM_FAULT_PREFETCH_H
#define MM_FAULT_PREFETCH_H

#include "mm/store/snapshot.h"

void prefetch_create(struct pool *pool);
void prefetch_destroy(struct pool *pool);

/* A mask for each block of its backing snapshot, which the caller frees. NULL if it is to be
 * watched. */
struct page_mask *prefetch_begin(struct guest *guest);
/* These pages have come from its backing snapshot. */
void prefetch_record(struct guest *guest, const struct block *block, unsigned first,
		     unsigned count);
/* Before it is freed. */
void prefetch_detach(struct guest *guest);

#endif
