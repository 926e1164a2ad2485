/* Swapping a guest's pages out and in. A read is made unlocked, so it delays no other fault. */
#ifndef MM_STORE_SWAP_H
#define MM_STORE_SWAP_H

#include "mm/core/block.h"

/*
 * Writes out the inactive pages of a locked block, and frees their frames. Pages of zeros and
 * ballooned ones just become untouched. A page that cannot be written keeps its frame, and *failure
 * says why. Returns the number of frames freed.
 */
unsigned swap_out(struct guest *guest, struct block *block, int *failure);

/* Swap read-ahead: adjacent slots. The caller sets data and max_pages, and zeroes the rest. */
struct swap_window {
	uint8_t *data; /* page-aligned */
	unsigned max_pages;

	uint32_t first_slot, nr_slots;
	uint32_t nr_swap_outs; /* the block's at the read; a later one makes this stale */
	int error;             /* of the read */
};

/*
 * With the block locked, which it drops meanwhile: reads swapped page i, and those of its
 * neighbours in [first, end) whose slots adjoin.
 */
void swap_read_window(struct guest *guest, struct block *block, unsigned i, unsigned first,
		      unsigned end, struct swap_window *window);
/* How many slots the window has from that of page i on; 0 if that page is not in it. */
unsigned swap_window_count(const struct swap_window *window, const struct block *block, unsigned i);
const uint8_t *swap_window_bytes(const struct swap_window *window, const struct block *block,
				 unsigned i);

#endif
