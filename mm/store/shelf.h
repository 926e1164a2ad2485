/*
 * A shelf holds items of one size, side by side in single frames from the allocator. An item may
 * straddle two. When one is removed the last takes its place, so a shelf has no holes, and wastes
 * only the rest of its last frame. The caller serialises all calls.
 */
#ifndef MM_STORE_SHELF_H
#define MM_STORE_SHELF_H

#include "mm/core/pool.h"

/* A frame's owner has its shelf's number above its own place on the shelf. */
#define SHELF_SHIFT 24

/* Start with all zero but the first two. */
struct shelf {
	uint32_t number, item_bytes;
	uint32_t nr_items, max_items, nr_frames, max_frames;
	uint32_t *tags; /* what the caller knows each item by */
	uint32_t *frames;
};

/* What all shelves share. */
struct shelving {
	struct pool *pool;
	_Atomic uint64_t nr_frames[BUDDY_MAX_NODES][BUDDY_NR_ZONES];
};

/* Whether another item needs another frame. */
bool shelf_is_full(const struct shelf *shelf);
/* Gives it a prepared frame. */
void shelf_grow(struct shelving *shelving, struct shelf *shelf, buddy_pfn_t pfn);
/* The item becomes the last. */
void shelf_add(struct shelving *shelving, struct shelf *shelf, uint32_t tag, const void *data,
	       size_t size);
/* Moves the last item to this index. Returns whether that has freed a frame. */
bool shelf_remove(struct shelving *shelving, struct shelf *shelf, uint32_t index);
/* Cuts its arrays down to what it holds. Those who remove items may not remap memory. */
void shelf_shrink(struct shelf *shelf);
void shelf_read(const struct shelving *shelving, const struct shelf *shelf, uint32_t index,
		void *data, size_t size);
/* Copies a frame into one that the caller allocated. Frees the old one, or on failure the new. */
bool shelf_move_frame(struct shelving *shelving, struct shelf *shelf, uint32_t place,
		      buddy_pfn_t pfn);
int shelf_check(const struct shelving *shelving, const struct shelf *shelf, struct error *error);

#endif
