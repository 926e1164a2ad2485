/*
 * Making room in the store: its oldest blocks go on to the swap file, where they take their full
 * size. Each node has a list of the blocks that were stored there. A page that others share frees
 * nothing, so it goes only when its block comes up for the second time.
 */
#ifndef MM_STORE_WRITEBACK_H
#define MM_STORE_WRITEBACK_H

#include "mm/core/block.h"

void writeback_create(struct pool *pool);
void writeback_destroy(struct pool *pool);

/* With the block locked: pages of it have just been stored; or it is leaving the pool. */
void writeback_note(struct guest *guest, struct block *block, unsigned node);
void writeback_forget(struct guest *guest, struct block *block);

/* Writes one block back, if it can from these nodes. Returns its pages; *failure says why not. */
unsigned writeback_oldest(struct pool *pool, buddy_nodes_t nodes, int *failure);

#endif
