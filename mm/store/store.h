/*
 * The store: pages, compressed with LZ4, in frames of the pool. A guest's map refers to one by a
 * handle. With dedup, equal pages have one handle and a count of references. A hash finds them and
 * a comparison confirms it. A page never changes here; a guest that touches it gets a copy.
 *
 * Pages are packed by size class (size_class.h). Each placement, which is the nodes and zones that
 * a guest allows and the node that it prefers, has its own set of size classes, a class set.
 *
 * The functions that only count accept a pool without a store. The others need one.
 */
#ifndef MM_STORE_STORE_H
#define MM_STORE_STORE_H

#include "mm/core/pool.h"

struct store_placement {
	buddy_nodes_t nodes;
	unsigned node;
	enum buddy_zone highest_zone;
};

/*
 * A page that does not compress gains only if another is equal to it, and so needs dedup. It is
 * then taken if the store has such a duplicate, or has refused one of another owner, or by force.
 */
struct store_request {
	struct store_placement placement;
	uint64_t owner;
	bool force;
	bool gives_frame;  /* if the store needs a frame, it is to keep the page's own, */
	buddy_pfn_t frame; /* which is this single, prepared one */

	/* The store sets these, or adds to them: */
	bool took_frame;
	bool found_duplicate;     /* it has taken a page whose duplicate it refused */
	unsigned nr_frames_taken; /* from the allocator */
};

void store_create(struct pool *pool);
void store_destroy(struct pool *pool);

/*
 * Stores a page, and gives its handle. -E2BIG: the page does not compress. -ENOMEM: the pool has no
 * frame for it. -ENOBUFS: the host has no page. -ENOSPC: the index is at its limit.
 */
must_check int store_put(struct pool *pool, struct store_request *request, const uint8_t *page,
			 uint32_t *handle);
void store_read(struct pool *pool, uint32_t handle, uint8_t *page);
/* Drops a reference. Returns whether that has freed a frame. */
bool store_free(struct pool *pool, uint32_t handle);
/* Returns the index's spare memory to the host, if a third of its pages have left. */
void store_shrink(struct pool *pool);

/* What it would take to get a page out of the store, and what that would free. */
struct stored_page {
	uint32_t refs, size_bytes;
	buddy_nodes_t nodes; /* it is on one of these */
};

struct stored_page store_describe(struct pool *pool, uint32_t handle);
/* Every handle that is in use now is below this. */
uint32_t store_handles_end(struct pool *pool);

/* Counts a stored duplicate of a refused page. Refused pages are then worth offering again. */
void store_note_duplicate(struct pool *pool);
uint32_t store_nr_duplicates(const struct pool *pool);

uint64_t store_frames_in(const struct pool *pool, buddy_nodes_t nodes,
			 enum buddy_zone highest_zone);
/*
 * The store is crowded when it has more than half of pool_reclaimable(), and has room while it has
 * at most seven eighths. Both are false without a store.
 */
bool store_is_crowded(const struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone);
bool store_has_room(const struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone);
/*
 * Moves one of the store's frames to pfn. Returns false if the frame has changed owners since it
 * was seen, or cannot move.
 */
bool store_move_frame(struct pool *pool, const struct buddy_frame_info *frame, buddy_pfn_t pfn);
/* The same, to wherever its placement has room, in a zone from lowest_zone up. */
bool store_evacuate_frame(struct pool *pool, const struct buddy_frame_info *frame,
			  enum buddy_zone lowest_zone);

struct store_totals {
	uint64_t nr_pages; /* of guests */
	uint64_t nr_unique, nr_bytes, nr_frames;
};

struct store_totals store_totals(struct pool *pool);

/*
 * An audit for `check`, while pages come and go. Between its beginning and its end, the caller
 * claims each handle that a guest's map has. One whose count did not change meanwhile must be
 * claimed that many times.
 */
void store_audit_begin(struct pool *pool);
bool store_audit_claim(struct pool *pool, uint32_t handle);
/* With `complete`, everything has been claimed, and the store is verified. */
int store_audit_end(struct pool *pool, bool complete, struct error *error);
bool store_owns_frame(struct pool *pool, const struct buddy_frame_info *frame);

#endif
