/* The store's part of `check`. */
#include "mm/store/index.h"

void store_audit_begin(struct pool *pool)
{
	struct store *store = pool->store;

	pthread_mutex_lock(&store->audit_lock);
	pthread_mutex_lock(&store->lock);
	store->nr_claims = handles_end(&store->handles);
	store->claims = zalloc((store->nr_claims + 1) * sizeof(*store->claims));
	pthread_mutex_unlock(&store->lock);
}

bool store_audit_claim(struct pool *pool, uint32_t handle)
{
	struct store *store = pool->store;

	pthread_mutex_lock(&store->lock);

	bool exists = handle_object(&store->handles, handle);

	if (handle < store->nr_claims && store->claims[handle] != AUDIT_CHANGED)
		store->claims[handle]++;
	pthread_mutex_unlock(&store->lock);
	return exists;
}

static int judge_objects(const struct store *store, struct error *error)
{
	struct store_totals sums = { 0 };

	for (uint32_t handle = 1; handle < handles_end(&store->handles); handle++) {
		const struct object *object = handle_object(&store->handles, handle);
		uint32_t claims = handle < store->nr_claims ? store->claims[handle] : AUDIT_CHANGED;

		if (!object)
			continue;
		if (claims != AUDIT_CHANGED && claims != object->refs)
			return fail(error, EUCLEAN,
				    "stored page %#x counts %u references, but has %u", handle,
				    object->refs, claims);

		const struct size_class *sc = store_class(store, object->size_class);

		if (object->index >= sc->nr_items || sc->tags[object->index] != handle)
			return fail(error, EUCLEAN, "stored page %#x is not in its size class",
				    handle);
		sums.nr_pages += object->refs;
		sums.nr_unique++;
		sums.nr_bytes += object->size;
	}
	if (memcmp(&sums, &store->totals, sizeof(sums)) != 0)
		return fail(error, EUCLEAN, "the store's totals differ from a recount");
	return 0;
}

static int judge_classes(const struct store *store, struct error *error)
{
	uint64_t nr_items = 0, nr_frames = 0;

	for (unsigned number = 0; number < store->nr_sets * CLASSES_PER_SET; number++) {
		const struct size_class *sc = store_class(store, number);

		if (class_check(&store->usage, sc, error))
			return -EUCLEAN;
		nr_items += sc->nr_items;
		nr_frames += sc->nr_frames;
	}
	if (nr_items != store->totals.nr_unique ||
	    nr_frames != store_frames_in(store->usage.pool, UINT64_MAX, BUDDY_ZONE_MOVABLE))
		return fail(error, EUCLEAN, "the store's size classes differ from its totals");
	return 0;
}

int store_audit_end(struct pool *pool, bool complete, struct error *error)
{
	struct store *store = pool->store;

	pthread_mutex_lock(&store->lock);

	int ret = complete && (judge_objects(store, error) || judge_classes(store, error))
			  ? -EUCLEAN
			  : 0;

	free(store->claims);
	store->claims = NULL;
	store->nr_claims = 0;
	pthread_mutex_unlock(&store->lock);
	pthread_mutex_unlock(&store->audit_lock);
	return ret;
}
