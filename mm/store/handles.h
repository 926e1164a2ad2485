/*
 * The store's table from handles to objects. A handle never changes, since guests' maps refer to
 * it. Handles come in groups of 64, and handles_shrink() packs each group down to those in use, so
 * the table's size follows the pages that are stored now. The caller serialises all calls.
 */
#ifndef MM_STORE_HANDLES_H
#define MM_STORE_HANDLES_H

#include "base/util.h"

#define GROUP_HANDLES 64

/* One page in the store. */
struct object {
	uint32_t refs;
	uint32_t next; /* in its hash bucket */
	uint32_t hash, index;
	uint16_t size_class, size; /* a size of PAGE_BYTES is not compressed */
};

struct handle_group {
	uint64_t used, kept; /* a bit for each handle: it is in use; it has room in objects[] */
	struct object *objects;
	uint32_t next_open; /* as first_open */
};

/* The table starts as all zeros. Handles start at 1. */
struct handles {
	struct handle_group *groups;
	uint32_t nr_groups, max_groups;
	uint32_t first_open; /* a list of the groups that have a free handle, counted from 1 */
};

/* Returns 0 if no handle is left. This and handles_shrink() move objects in memory. */
uint32_t handle_alloc(struct handles *handles);
void handle_free(struct handles *handles, uint32_t handle);
/* NULL if the handle is not in use. */
struct object *handle_object(const struct handles *handles, uint32_t handle);
/* With no handle in use, this frees all the table's memory. */
void handles_shrink(struct handles *handles);

/* Every handle in use is below this. */
static inline uint32_t handles_end(const struct handles *handles)
{
	return handles->nr_groups * GROUP_HANDLES + 1;
}

#endif
