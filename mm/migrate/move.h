/* Moving a guest's pages to other frames: deactivate them, and fill the new frames with a copy. */
#ifndef MM_MIGRATE_MOVE_H
#define MM_MIGRATE_MOVE_H

#include "mm/core/block.h"

/* Which pages move, and where to. */
struct migration {
	buddy_nodes_t from;     /* pages on these nodes, */
	buddy_pfn_t start, end; /* in this range of frames, */
	bool only_misplaced;    /* and, with this, only misplaced ones, to their preferred nodes */
	buddy_nodes_t to;       /* otherwise: the nodes that they may go to; 0 for any */
	uint64_t nr_moved, nr_stayed;
};

static const struct migration MIGRATION_OF_MISPLACED = {
	.from = UINT64_MAX,
	.end = BUDDY_MAX_PFN,
	.only_misplaced = true,
};

/* With the block locked: */
void move_block(struct guest *guest, struct block *block, struct migration *migration);
/* Moves one page of a split block into a frame that the caller allocated, or frees that frame. */
bool move_page_to(struct guest *guest, struct block *block, unsigned i, buddy_pfn_t pfn);
/* Collapses a split block that is fully resident into one order-9 frame on one of these nodes. */
int move_collapse(struct guest *guest, struct block *block, buddy_nodes_t nodes);

/* Returns -EINTR if interrupted, and 0 even if pages stayed. */
int move_guest(struct guest *guest, struct migration *migration, struct progress *progress);
/*
 * Makes room in the zones up to one, by moving a block that may live higher. Returns the frames
 * moved.
 */
uint64_t move_upwards(struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone);

#endif
