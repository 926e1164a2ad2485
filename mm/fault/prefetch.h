/*
 * Prefetch for clones. A snapshot's working set is the pages that its clones touch first. Loading
 * them in one go spares a clone most of the faults of its start.
 *
 * A prefetched page causes no fault, so nothing tells whether it was needed. Therefore every
 * sixteenth clone, beginning with the first, gets no prefetch, and its faults are recorded. The
 * other clones get the pages of the last two recordings. A pool keeps the working sets of the
 * snapshots that were used last.
 */
#ifndef MM_FAULT_PREFETCH_H
#define MM_FAULT_PREFETCH_H

#include "mm/store/snapshot.h"

void prefetch_create(struct pool *pool);
void prefetch_destroy(struct pool *pool);

/*
 * Returns the pages to prefetch for a new clone: a mask for each block of its backing snapshot,
 * which the caller frees. Returns NULL if this clone's faults are to be recorded.
 */
struct page_mask *prefetch_begin(struct guest *guest);
/* Notes that a fault has loaded these pages from the backing snapshot. */
void prefetch_record(struct guest *guest, const struct block *block, unsigned first,
		     unsigned count);
/* Ends the guest's recording, before the guest is freed. */
void prefetch_detach(struct guest *guest);

#endif
