/*
 * Moving the pages of a guest's block into the store (store.h) and out again. Each function takes a
 * locked block.
 */
#ifndef MM_STORE_BLOCKS_H
#define MM_STORE_BLOCKS_H

#include "mm/core/block.h"

/* How hard to try. A huge block that would gain little stays whole, except with STORE_SPLIT. */
enum store_effort {
	STORE_CHEAP,
	STORE_SPLIT,
	STORE_FORCE, /* as in struct store_request */
};

struct store_outcome {
	unsigned nr_freed; /* frames, less those that the store took */
	bool must_retry;   /* it had to stop for want of a frame, as when the host refuses one */
};

/*
 * Stores a block's inactive pages. Pages of zeros and ballooned ones just become untouched. Those
 * that do not compress stay inactive, and block->store_tried says so. The store needs no reserve:
 * when the pool has no frame for it, it keeps the frame of the page that it is storing.
 */
struct store_outcome store_block(struct guest *guest, struct block *block,
				 enum store_effort effort);
/* Whether the store has refused the block's inactive pages, and would again. Needs no lock. */
bool store_has_tried(const struct pool *pool, const struct block *block, enum tried tried);
/* Decompresses `count` stored pages, from `first` on. */
void store_read_pages(struct guest *guest, const struct block *block, unsigned first,
		      unsigned count, uint8_t *data);
/* Copies those of `pages` that are resident or stored, and all saved ones, to their places in data.
 */
int store_copy_block(struct guest *guest, struct block *block, const struct page_mask *pages,
		     uint8_t *data);
/*
 * Loads all of a block into an order-9 frame. The block must not be huge, nor have swapped pages.
 * Frees the frame on failure.
 */
must_check bool store_load_huge(struct guest *guest, struct block *block, buddy_pfn_t pfn);

#endif
