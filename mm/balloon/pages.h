/* Creating a guest's balloon, and the calls that faults and reclaim make about ballooned pages. */
#ifndef MM_BALLOON_PAGES_H
#define MM_BALLOON_PAGES_H

#include "mm/core/block.h"

int balloon_create(struct guest *guest, struct error *error);
/* Call this once the guest's device has gone, and before the guest gives up its id. */
void balloon_leave_pool(struct guest *guest);
void balloon_destroy(struct guest *guest);

/* With the block locked: a fault has asked for this page. */
void balloon_note_fault(struct guest *guest, struct block *block, unsigned i);
/* With the block locked: the pages that the guest cannot have taken back unseen. */
struct page_mask balloon_surrendered_pages(const struct guest *guest, const struct block *block);
/* Flushes the guests that have frames on these nodes. Returns the number of frames freed. */
uint64_t balloons_flush(struct pool *pool, buddy_nodes_t nodes, bool even_if_inflating);

#endif
