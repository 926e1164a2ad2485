/* The store's index, which store.c keeps, and frames.c and audit.c use too. */
#ifndef MM_STORE_INDEX_H
#define MM_STORE_INDEX_H

#include "mm/store/handles.h"
#include "mm/store/shelf.h"
#include "mm/store/store.h"

#define SHELF_STEP_BYTES 64
#define SHELVES_IN_RACK (PAGE_BYTES / SHELF_STEP_BYTES)
#define MAX_RACKS (BIT(OWNER_SHIFT - SHELF_SHIFT) / SHELVES_IN_RACK)
#define AUDIT_CHANGED UINT32_MAX

/* The shelves of one placement. One that is empty may be given to another. */
struct rack {
	struct store_placement placement;
	uint64_t nr_items;
	struct shelf shelves[SHELVES_IN_RACK];
};

struct store {
	struct shelving shelving;
	uint64_t seed; /* of the hash, so that no guest can aim at one bucket */
	_Atomic uint32_t nr_duplicates;

	pthread_mutex_t audit_lock;
	pthread_mutex_t lock;
	struct rack *racks[MAX_RACKS];
	unsigned nr_racks;
	struct handles handles;
	uint64_t peak_unique; /* since the index was last shrunk */
	uint32_t *buckets, nr_buckets;
	uint32_t *refused; /* part of a page's hash and of its owner's, at a place that the rest
			      gives */
	uint64_t nr_refused;
	struct store_totals totals;  /* without the frames */
	uint32_t *claims, nr_claims; /* during an audit, by handle */
};

static inline struct shelf *store_shelf(const struct store *store, unsigned number)
{
	return &store->racks[number / SHELVES_IN_RACK]->shelves[number % SHELVES_IN_RACK];
}

/* For a handle that is in use. */
static inline struct object *store_object(const struct store *store, uint32_t handle)
{
	struct object *object = handle_object(&store->handles, handle);

	assert(object);
	return object;
}

static inline struct rack *store_rack(const struct store *store, const struct object *object)
{
	return store->racks[object->shelf / SHELVES_IN_RACK];
}

struct buddy_request store_frame_request(const struct store_placement *placement);

#endif
