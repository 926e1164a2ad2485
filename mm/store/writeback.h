/*
 * Writeback frees the store's frames by moving its oldest pages on to the swap file. There a page
 * takes a whole slot for each guest page that refers to it. So writeback goes for all the
 * references to a page at once, and only if the bytes that this frees are worth the slots.
 *
 * Each node has a list of the blocks that were stored there, oldest first.
 */
#ifndef MM_STORE_WRITEBACK_H
#define MM_STORE_WRITEBACK_H

#include "mm/core/block.h"

void writeback_create(struct pool *pool);

/* With the block locked: puts it at the end of a node's list, after pages of it were stored. */
void writeback_note(struct guest *guest, struct block *block, unsigned node);
/* With the block locked: takes it off its list. */
void writeback_forget(struct guest *guest, struct block *block);

struct writeback_request {
	buddy_nodes_t nodes;
	uint64_t min_age_ms; /* pages that were stored more recently stay */
	bool last_resort;    /* looks at every block, and spends any slots to free a frame */
};

/* Writes about a block's worth. Returns the frames freed. Sets *failure if the file fails. */
unsigned writeback_oldest(struct pool *pool, struct writeback_request request, int *failure);

#endif
