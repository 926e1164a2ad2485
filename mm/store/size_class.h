/*
 * A size class, as in Linux's zsmalloc, keeps items of one size, side by side in single frames from
 * the allocator. An item may straddle two. When one is removed the last takes its place, so a size
 * class has no holes, and wastes only the rest of its last frame. The caller serialises all calls.
 */
#ifndef MM_STORE_SIZE_CLASS_H
#define MM_STORE_SIZE_CLASS_H

#include "mm/core/pool.h"

/* The owner of a frame has the class's number above this bit, and the frame's index below. */
#define CLASS_SHIFT 24

/* The caller sets number and item_bytes, and zeroes the rest. */
struct size_class {
	uint32_t number, item_bytes;
	uint32_t nr_items, max_items, nr_frames, max_frames;
	uint32_t *tags; /* what the caller knows each item by */
	uint32_t *frames;
};

/* The frames that all size classes use together. */
struct store_usage {
	struct pool *pool;
	_Atomic uint64_t nr_frames[BUDDY_MAX_NODES][BUDDY_NR_ZONES];
};

/* Whether another item needs another frame. */
bool class_is_full(const struct size_class *sc);
/* Adds a prepared frame to the class. */
void class_grow(struct store_usage *usage, struct size_class *sc, buddy_pfn_t pfn);
/* Appends an item. The class must not be full. */
void class_add(struct store_usage *usage, struct size_class *sc, uint32_t tag, const void *data,
	       size_t size);
/* Removes an item, and moves the last one to its index. Returns whether that has freed a frame. */
bool class_remove(struct store_usage *usage, struct size_class *sc, uint32_t index);
/*
 * Frees the unused ends of the class's arrays. class_remove() cannot, because it also runs on
 * device threads, which may not call mremap().
 */
void class_shrink(struct size_class *sc);
void class_read(const struct store_usage *usage, const struct size_class *sc, uint32_t index,
		void *data, size_t size);
/* Copies a frame into one that the caller allocated. Frees the old one, or on failure the new. */
bool class_move_frame(struct store_usage *usage, struct size_class *sc, uint32_t place,
		      buddy_pfn_t pfn);
int class_check(const struct store_usage *usage, const struct size_class *sc, struct error *error);

#endif
