/*
 * Holds: blocks that the user allocates with the monitor's commands, to drive the allocator into
 * any state. They have no contents, and only their frames' owner identifies them. Reclaim drops
 * those held as reclaimable, and migration moves those held as movable, unless they have a second
 * reference.
 */
#ifndef MM_INSPECT_HOLDS_H
#define MM_INSPECT_HOLDS_H

#include "mm/core/core.h"

int holds_alloc(struct pool *pool, struct buddy_request request, buddy_pfn_t *pfn,
		struct error *error);
/* Holds a range, after moving what is there. It is released as a whole. */
int holds_alloc_contig(struct pool *pool, uint64_t nr_frames, buddy_pfn_t *start,
		       struct progress *progress, struct error *error);

#define HOLDS_OWN_ORDER (-1)

/* Any order but HOLDS_OWN_ORDER goes to the allocator unchecked, to show how it finds misuse. */
int holds_free(struct pool *pool, buddy_pfn_t pfn, int order, unsigned flags, uint64_t *nr_freed,
	       struct error *error);
uint64_t holds_free_all(struct pool *pool);
int holds_ref(struct pool *pool, buddy_pfn_t pfn, struct error *error);
int holds_split(struct pool *pool, buddy_pfn_t pfn, struct error *error);

/* For the memory manager itself: */

void holds_create(struct pool *pool);
uint64_t holds_count(const struct pool *pool, bool only_reclaimable);
/* Returns the number of frames freed, which may exceed nr_frames by part of a block. */
uint64_t holds_reclaim(struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone,
		       uint64_t nr_frames);
/* Moves a hold to a block that the caller allocated, or frees that if the hold has changed. */
bool holds_move(struct pool *pool, const struct buddy_frame_info *hold, buddy_pfn_t pfn);
/* Drops or moves a hold that is in the way. */
bool holds_evacuate(struct pool *pool, const struct buddy_frame_info *hold);

#endif
