/*
 * Working sets, judged as in Linux by refault distance: the number of pages that a guest has lost
 * between a page's eviction and its return. With that many more frames, it would have kept the
 * page. If the pool could give it so many, the page is part of its working set, and evicting it was
 * a mistake. If not, the guest streams through more memory than there is, and no frames would help.
 *
 * Mistakes raise a guest's weight, so its pages get longer to show that they are in use. Evictions
 * that are not regretted lower it again. Functions that take a block expect its lock.
 */
#ifndef MM_RECLAIM_WORKINGSET_H
#define MM_RECLAIM_WORKINGSET_H

#include "mm/core/block.h"

void workingset_note_eviction(struct guest *guest, struct block *block, unsigned nr_pages);
/* A fault has brought back nr_pages from page i on, from the store, swap or the snapshot. */
void workingset_note_refault(struct guest *guest, struct block *block, unsigned i,
			     unsigned nr_pages);
/* Whether a fault on page i would be for a page of the working set. */
bool workingset_has_lost(struct guest *guest, const struct block *block, unsigned i);

/* A guest's weight: its --shares, doubled up to eight times for mistakes. */
uint64_t workingset_weight(const struct guest *guest);
/* The pages that a guest would need beyond those that it has, going by its latest refault. */
uint64_t workingset_missing_pages(const struct guest *guest);
/*
 * The pages of the block among the last few that came back singly. One instruction can need
 * several pages at once. A guest that gave up one to get the next would never get on, and never be
 * found out of memory, so these stay while it waits for a frame.
 */
struct page_mask workingset_recent_pages(const struct guest *guest, const struct block *block);

#endif
