/* A guest's pages, into the store and out again. Each function takes a locked block. */
#ifndef MM_STORE_BLOCKS_H
#define MM_STORE_BLOCKS_H

#include "mm/core/block.h"

struct store_outcome {
	unsigned nr_left;     /* pages that gave up their frame */
	unsigned nr_freed;    /* frames, less those that the store took */
	unsigned nr_rejected; /* pages that do not compress */
};

/*
 * Stores its inactive pages. Pages of zeros and ballooned ones just become untouched. Those that do
 * not compress or find no room stay inactive, and so does all of a huge block that would gain
 * little. insist is as in struct store_request.
 */
struct store_outcome store_block(struct guest *guest, struct block *block, bool insist);
/* Stored pages from `first` on. */
void store_read_pages(struct guest *guest, const struct block *block, unsigned first,
		      unsigned count, uint8_t *data);
/* For a block with no resident or swapped page: makes it huge. Frees the frame if it fails. */
must_check bool store_load_huge(struct guest *guest, struct block *block, buddy_pfn_t pfn);

#endif
