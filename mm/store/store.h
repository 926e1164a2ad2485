/*
 * The store: pages, compressed with LZ4, in frames of the pool. A guest's map refers to one by a
 * handle. With dedup, equal pages have one handle and a count of references. A hash finds them and
 * a comparison confirms it. A page never changes here; a guest that touches it gets a copy.
 *
 * Pages lie on shelves (shelf.h), by their size. Each placement, which is the nodes and zones that
 * a guest allows and the node that it prefers, has a set of shelves of its own.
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
 * then taken if the store has such a twin, or has refused one of another owner; or if the caller
 * insists.
 */
struct store_request {
	struct store_placement placement;
	uint64_t owner;
	bool insist;
	bool from_reserve;        /* frames may come from below the min watermark */
	unsigned nr_frames_taken; /* it adds to this */
	bool found_twin;          /* set when it takes a page whose twin it refused */
};

void store_create(struct pool *pool);
void store_destroy(struct pool *pool);

/* -E2BIG if it does not compress, -ENOMEM if there is no frame for it. */
must_check int store_put(struct store *store, struct store_request *request, const uint8_t *page,
			 uint32_t *handle);
void store_read(struct store *store, uint32_t handle, uint8_t *page);
void store_free(struct store *store, uint32_t handle);
bool store_is_shared(struct store *store, uint32_t handle);
/* Once a page with a refused twin is here to stay, what was refused is worth offering again. */
void store_note_twin(struct store *store);
uint32_t store_nr_twins(const struct store *store);

uint64_t store_frames_on(const struct store *store, buddy_nodes_t nodes);
bool store_has_frames_up_to(const struct store *store, enum buddy_zone highest_zone);
/* It has more than half of these nodes, so pages should leave it. False without a store. */
bool store_is_crowded(const struct pool *pool, buddy_nodes_t nodes);
/* It leaves an eighth of them to guests. False without a store. */
bool store_has_room(const struct pool *pool, buddy_nodes_t nodes);
/* The guest's part of its frames on these nodes, were all pages alike. */
uint64_t store_share_of(struct guest *guest, buddy_nodes_t nodes);
/* Both return false if the frame has changed hands since it was seen, or cannot move. */
bool store_move_frame(struct store *store, const struct buddy_frame_info *frame, buddy_pfn_t pfn);
/* To wherever its placement has room, in a zone from lowest_zone up. */
bool store_evacuate_frame(struct store *store, const struct buddy_frame_info *frame,
			  enum buddy_zone lowest_zone);

struct store_totals {
	uint64_t nr_pages; /* of guests */
	uint64_t nr_unique, nr_bytes, nr_frames;
};

struct store_totals store_totals(struct store *store);

/*
 * For `check`, while pages come and go. In between, the caller claims each handle that a guest's
 * map has. One whose count did not change meanwhile must be claimed that many times.
 */
void store_audit_begin(struct store *store);
bool store_audit_claim(struct store *store, uint32_t handle);
/* With `complete`, everything has been claimed, and it judges the store. */
int store_audit_end(struct store *store, bool complete, struct error *error);
bool store_owns_frame(struct store *store, const struct buddy_frame_info *frame);

#endif
