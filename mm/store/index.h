/* struct store, which store.c, frames.c and audit.c share. */
#ifndef MM_STORE_INDEX_H
#define MM_STORE_INDEX_H

#include "mm/store/handles.h"
#include "mm/store/size_class.h"
#include "mm/store/store.h"

#define CLASS_STEP_BYTES 64
#define CLASSES_PER_SET (PAGE_BYTES / CLASS_STEP_BYTES)
#define MAX_CLASS_SETS (BIT(OWNER_SHIFT - CLASS_SHIFT) / CLASSES_PER_SET)
#define AUDIT_CHANGED UINT32_MAX

/* All the size classes of one placement. An empty set may be reused for another placement. */
struct class_set {
	struct store_placement placement;
	uint64_t nr_items;
	struct size_class classes[CLASSES_PER_SET];
};

struct store {
	struct store_usage usage;
	bool has_dedup;
	uint64_t seed; /* of the hash, so that no guest can aim at one bucket */
	_Atomic uint32_t nr_duplicates;

	pthread_mutex_t audit_lock;
	pthread_mutex_t lock;
	struct class_set *sets[MAX_CLASS_SETS];
	unsigned nr_sets;
	struct handles handles;
	uint64_t peak_unique; /* since the index was last shrunk */
	uint32_t *buckets, nr_buckets;
	/*
	 * A hash table of incompressible pages that were refused, to notice when a duplicate comes.
	 * An entry has some bits of the page's hash, and some of a hash of its owner.
	 */
	uint32_t *refused;
	uint64_t nr_refused;
	struct store_totals totals;  /* without the frames */
	uint32_t *claims, nr_claims; /* during an audit, by handle */
};

static inline struct size_class *store_class(const struct store *store, unsigned number)
{
	return &store->sets[number / CLASSES_PER_SET]->classes[number % CLASSES_PER_SET];
}

/* The object of a handle that is in use. */
static inline struct object *store_object(const struct store *store, uint32_t handle)
{
	struct object *object = handle_object(&store->handles, handle);

	assert(object);
	return object;
}

static inline struct class_set *store_class_set(const struct store *store,
						const struct object *object)
{
	return store->sets[object->size_class / CLASSES_PER_SET];
}

struct buddy_request store_frame_request(const struct store_placement *placement);

#endif
