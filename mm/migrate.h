/*
 * Moving a running guest's pages to other frames: move the page out, copy it, move the copy in.
 * A vCPU or device that touches the page meanwhile waits in a fault, so no write can be lost.
 * Work is done a block at a time, and stopping between blocks leaves nothing half done.
 */
#ifndef MM_MIGRATE_H
#define MM_MIGRATE_H

#include "mm/block.h"

/* Which pages move, and where to. */
struct migration {
	buddy_nodes_t from;     /* pages on these nodes, */
	buddy_pfn_t start, end; /* in this range of frames, */
	bool only_misplaced;    /* and, with this, only those away from home, which go home */
	buddy_nodes_t to;       /* otherwise: the nodes that they may go to; 0 for any */
	uint64_t nr_moved, nr_stayed;
};

static const struct migration MIGRATION_HOMEWARD = {
	.from = UINT64_MAX,
	.end = BUDDY_MAX_PFN,
	.only_misplaced = true,
};

/* With the block locked. */
void migrate_block(struct guest *guest, struct block *block, struct migration *migration);
/* Moves one page of a split block into a frame that the caller allocated, or frees that frame. */
int migrate_page_to(struct guest *guest, struct block *block, unsigned i, buddy_pfn_t pfn);
/* Moves a fully resident block into one order-9 frame on one of these nodes. */
int migrate_to_huge(struct guest *guest, struct block *block, buddy_nodes_t nodes);

/* Returns -EINTR if interrupted, and 0 even if pages stayed. */
int migrate_guest(struct guest *guest, struct migration *migration, struct progress *progress);

/* Makes room in the zones up to one, by moving a block that may live higher. Returns the frames. */
uint64_t migrate_upwards(struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone);

/* The monitor's commands. They fail if a page stays on the source, or outside a bind policy. */
int migrate_between_nodes(struct guest *guest, unsigned from, unsigned to, uint64_t *nr_moved,
			  struct progress *progress, struct error *error);
int migrate_to_policy(struct guest *guest, struct policy policy, uint64_t *nr_moved,
		      struct progress *progress, struct error *error);

#endif
