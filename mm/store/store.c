#include <lz4.h>
#include <sys/random.h>
#include <xxhash.h>

#include "mm/core/block.h"
#include "mm/store/index.h"

/* Saving less is not worth a fault and a huge page. */
#define MAX_COMPRESSED_BYTES (PAGE_BYTES * 7 / 8)
#define MAX_HANDLES BIT(ENTRY_STATE_SHIFT)
#define FIRST_BUCKETS 1024
#define OWNER_BITS 0xfffu

struct item {
	const uint8_t *bytes;
	uint16_t size;
	uint64_t hash;
};

void store_create(struct pool *pool)
{
	if (!pool->config.compress)
		return;

	struct store *store = pool->store = zalloc(sizeof(*store));

	store->shelving.pool = pool;
	store->nr_refused = 2 * pool_managed(pool, UINT64_MAX, BUDDY_ZONE_MOVABLE) + 1;
	if (getrandom(&store->seed, sizeof(store->seed), 0) != sizeof(store->seed))
		abort();
}

void store_destroy(struct pool *pool)
{
	struct store *store = pool->store;

	if (!store)
		return;
	assert(!store->totals.nr_pages);
	for (unsigned i = 0; i < store->nr_racks; i++)
		free(store->racks[i]);
	free(store->objects);
	free(store->buckets);
	free(store->refused);
	free(store);
}

static bool has_dedup(const struct store *store)
{
	return store->shelving.pool->config.dedup;
}

static uint32_t *bucket_of(const struct store *store, uint32_t hash)
{
	return &store->buckets[hash & (store->nr_buckets - 1)];
}

static void link_object(struct store *store, uint32_t handle)
{
	uint32_t *bucket = bucket_of(store, store->objects[handle].hash);

	store->objects[handle].next = *bucket;
	*bucket = handle;
}

static void grow_buckets(struct store *store)
{
	free(store->buckets);
	store->nr_buckets = MAX(2 * store->nr_buckets, FIRST_BUCKETS);
	store->buckets = zalloc(store->nr_buckets * sizeof(*store->buckets));
	for (uint32_t handle = 1; handle < store->nr_handles; handle++)
		if (store->objects[handle].refs)
			link_object(store, handle);
}

static void add_refs(struct store *store, uint32_t handle, int change)
{
	store->objects[handle].refs += change;
	store->totals.nr_pages += change;
	if (handle < store->nr_claims)
		store->claims[handle] = AUDIT_CHANGED;
}

/* Equal pages compress to equal bytes. A guest shares only what lies where its own pages may. */
static uint32_t find_equal(struct store *store, const struct item *item,
			   const struct store_placement *allowed)
{
	uint32_t handle = store->nr_buckets ? *bucket_of(store, item->hash) : 0;
	uint8_t bytes[PAGE_BYTES];

	for (; handle; handle = store->objects[handle].next) {
		const struct object *object = &store->objects[handle];

		if (object->hash != (uint32_t)item->hash || object->size != item->size)
			continue;

		const struct store_placement *where =
			&store->racks[object->shelf / SHELVES_IN_RACK]->placement;

		if ((where->nodes & ~allowed->nodes) ||
		    where->highest_zone > allowed->highest_zone || object->refs == INT32_MAX)
			continue;
		shelf_read(&store->shelving, store_shelf(store, object->shelf), object->index,
			   bytes, object->size);
		if (!memcmp(bytes, item->bytes, item->size))
			break;
	}
	return handle;
}

static uint32_t *refusal_of(struct store *store, const struct item *item)
{
	if (!store->refused)
		store->refused = zalloc(store->nr_refused * sizeof(*store->refused));
	return &store->refused[(item->hash >> 32) % store->nr_refused];
}

/* If not, it remembers this page. A wrong answer only costs a chance to share, or a copy. */
static bool twin_was_refused(struct store *store, const struct item *item, uint64_t owner)
{
	uint32_t mark = ((uint32_t)item->hash & ~OWNER_BITS) |
			(XXH3_64bits(&owner, sizeof(owner)) & OWNER_BITS);
	uint32_t *place = refusal_of(store, item);
	bool is_twin = *place != mark && (*place ^ mark) <= OWNER_BITS;

	if (!is_twin)
		*place = mark;
	return is_twin;
}

static struct rack *find_rack(struct store *store, const struct store_placement *placement)
{
	struct rack *rack = NULL;

	for (unsigned i = 0; i < store->nr_racks; i++) {
		if (!memcmp(&store->racks[i]->placement, placement, sizeof(*placement)))
			return store->racks[i];
		if (!store->racks[i]->nr_items)
			rack = store->racks[i];
	}
	if (!rack && store->nr_racks < MAX_RACKS) {
		rack = zalloc(sizeof(*rack));
		for (unsigned i = 0; i < SHELVES_IN_RACK; i++)
			rack->shelves[i] =
				(struct shelf){ .number = store->nr_racks * SHELVES_IN_RACK + i,
						.item_bytes = (i + 1) * SHELF_STEP_BYTES };
		store->racks[store->nr_racks++] = rack;
	}
	if (rack)
		rack->placement = *placement;
	return rack;
}

/* Leaves it among the free. 0 if there is none. */
static uint32_t find_free_handle(struct store *store)
{
	if (store->first_free || store->nr_handles == MAX_HANDLES)
		return store->first_free;
	store->nr_handles = MAX(store->nr_handles, 1);
	if (store->nr_handles >= store->max_handles) {
		store->max_handles = MAX(2 * store->max_handles, FIRST_BUCKETS);
		store->objects = must(
			reallocarray(store->objects, store->max_handles, sizeof(struct object)));
	}
	store->objects[store->nr_handles] = (struct object){ 0 };
	return store->first_free = store->nr_handles++;
}

struct buddy_request store_frame_request(const struct store_placement *placement)
{
	return (struct buddy_request){
		.flags = BUDDY_HIGHMEM | BUDDY_MOVABLE | BUDDY_HARDWALL | BUDDY_NOWARN |
			 BUDDY_NO_KSWAPD,
		.node = placement->node,
		.cpuset = placement->nodes,
		.zone_limit = placement->highest_zone + 1,
	};
}

/* Returns its handle, or 0. */
static uint32_t add_object(struct store *store, struct store_request *request,
			   const struct item *item)
{
	struct buddy_request frames = store_frame_request(&request->placement);
	struct rack *rack = find_rack(store, &request->placement);
	uint32_t handle = rack ? find_free_handle(store) : 0;

	if (!handle)
		return 0;
	frames.flags |= request->from_reserve ? BUDDY_MEMALLOC : 0;

	struct shelf *shelf = &rack->shelves[(item->size - 1) / SHELF_STEP_BYTES];
	int nr_frames =
		shelf_add(&store->shelving, shelf, &frames, handle, item->bytes, item->size);

	if (nr_frames < 0)
		return 0;
	request->nr_frames_taken += nr_frames;
	rack->nr_items++;
	store->first_free = store->objects[handle].next;
	store->objects[handle] = (struct object){ .hash = item->hash,
						  .index = shelf->nr_items - 1,
						  .shelf = shelf->number,
						  .size = item->size };
	store->totals.nr_unique++;
	store->totals.nr_bytes += item->size;
	if (has_dedup(store) && store->totals.nr_unique > store->nr_buckets)
		grow_buckets(store);
	if (has_dedup(store))
		link_object(store, handle);
	return handle;
}

int store_put(struct store *store, struct store_request *request, const uint8_t *page,
	      uint32_t *handle)
{
	char packed[LZ4_COMPRESSBOUND(PAGE_BYTES)];
	unsigned size =
		LZ4_compress_default((const char *)page, packed, PAGE_BYTES, sizeof(packed));
	bool shrinks = size && size <= MAX_COMPRESSED_BYTES;
	struct item item = { .bytes = shrinks ? (uint8_t *)packed : page,
			     .size = shrinks ? size : PAGE_BYTES };
	int ret = 0;

	if (!shrinks && !has_dedup(store))
		return -E2BIG;
	if (has_dedup(store))
		item.hash = XXH3_64bits_withSeed(item.bytes, item.size, store->seed);
	pthread_mutex_lock(&store->lock);
	*handle = find_equal(store, &item, &request->placement);

	bool needs_twin = !*handle && !shrinks && !request->insist;

	if (needs_twin && !twin_was_refused(store, &item, request->owner))
		ret = -E2BIG;
	else if (!*handle && !(*handle = add_object(store, request, &item)))
		ret = -ENOMEM;
	else
		add_refs(store, *handle, 1);
	if (needs_twin && !ret) {
		*refusal_of(store, &item) = 0;
		request->found_twin = true;
	}
	pthread_mutex_unlock(&store->lock);
	return ret;
}

void store_read(struct store *store, uint32_t handle, uint8_t *page)
{
	char packed[MAX_COMPRESSED_BYTES];

	pthread_mutex_lock(&store->lock);

	struct object object = store->objects[handle];
	bool is_packed = object.size < PAGE_BYTES;

	assert(object.refs);
	shelf_read(&store->shelving, store_shelf(store, object.shelf), object.index,
		   is_packed ? (void *)packed : page, object.size);
	pthread_mutex_unlock(&store->lock);
	if (is_packed &&
	    LZ4_decompress_safe(packed, (char *)page, object.size, PAGE_BYTES) != PAGE_BYTES)
		abort();
}

static void remove_object(struct store *store, uint32_t handle)
{
	struct object *object = &store->objects[handle];
	struct shelf *shelf = store_shelf(store, object->shelf);

	shelf_remove(&store->shelving, shelf, object->index);
	if (object->index < shelf->nr_items)
		store->objects[shelf->tags[object->index]].index = object->index;
	store->racks[object->shelf / SHELVES_IN_RACK]->nr_items--;
	store->totals.nr_unique--;
	store->totals.nr_bytes -= object->size;
	if (has_dedup(store)) {
		uint32_t *link = bucket_of(store, object->hash);

		while (*link != handle)
			link = &store->objects[*link].next;
		*link = object->next;
	}
	object->next = store->first_free;
	store->first_free = handle;
}

static void drop_index(struct store *store)
{
	free(store->objects);
	free(store->buckets);
	store->objects = NULL;
	store->buckets = NULL;
	store->nr_handles = store->max_handles = store->first_free = store->nr_buckets = 0;
}

void store_free(struct store *store, uint32_t handle)
{
	pthread_mutex_lock(&store->lock);
	assert(handle < store->nr_handles && store->objects[handle].refs);
	add_refs(store, handle, -1);
	if (!store->objects[handle].refs)
		remove_object(store, handle);
	if (!store->totals.nr_pages)
		drop_index(store);
	pthread_mutex_unlock(&store->lock);
}

bool store_is_shared(struct store *store, uint32_t handle)
{
	pthread_mutex_lock(&store->lock);

	bool is_shared = store->objects[handle].refs > 1;

	pthread_mutex_unlock(&store->lock);
	return is_shared;
}

void store_note_twin(struct store *store)
{
	store->nr_twins++;
}

uint32_t store_nr_twins(const struct store *store)
{
	return store->nr_twins;
}

struct store_totals store_totals(struct store *store)
{
	pthread_mutex_lock(&store->lock);

	struct store_totals totals = store->totals;

	totals.nr_frames = store_frames_on(store, pool_all_nodes(store->shelving.pool));
	pthread_mutex_unlock(&store->lock);
	return totals;
}
