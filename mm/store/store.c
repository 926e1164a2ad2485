#include <lz4.h>
#include <malloc.h>
#include <sys/random.h>
#include <xxhash.h>

#include "mm/backing/arena.h"
#include "mm/store/index.h"

/* A page that compresses less than this is not worth a fault and a split huge page. */
#define MAX_COMPRESSED_BYTES (PAGE_BYTES * 7 / 8)
#define FIRST_BUCKETS 1024
#define OWNER_HASH_MASK 0xfffu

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

	store->usage.pool = pool;
	store->has_dedup = pool->config.dedup;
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
	for (unsigned i = 0; i < store->nr_sets; i++)
		free(store->sets[i]);
	handles_shrink(&store->handles);
	free(store->buckets);
	free(store->refused);
	free(store);
}

static uint32_t *bucket_of(const struct store *store, uint32_t hash)
{
	return &store->buckets[hash & (store->nr_buckets - 1)];
}

static void link_object(struct store *store, uint32_t handle)
{
	struct object *object = store_object(store, handle);
	uint32_t *bucket = bucket_of(store, object->hash);

	object->next = *bucket;
	*bucket = handle;
}

/* Makes as many buckets as the objects need. */
static void rehash(struct store *store)
{
	free(store->buckets);
	store->nr_buckets = FIRST_BUCKETS;
	while (store->nr_buckets < store->totals.nr_unique)
		store->nr_buckets *= 2;
	store->buckets = zalloc(store->nr_buckets * sizeof(*store->buckets));
	for (uint32_t handle = 1; handle < handles_end(&store->handles); handle++)
		if (handle_object(&store->handles, handle))
			link_object(store, handle);
}

static void add_refs(struct store *store, uint32_t handle, int change)
{
	store_object(store, handle)->refs += change;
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

	for (; handle; handle = store_object(store, handle)->next) {
		const struct object *object = store_object(store, handle);

		if (object->hash != (uint32_t)item->hash || object->size != item->size)
			continue;

		const struct store_placement *where = &store_class_set(store, object)->placement;

		if ((where->nodes & ~allowed->nodes) ||
		    where->highest_zone > allowed->highest_zone || object->refs == INT32_MAX)
			continue;
		class_read(&store->usage, store_class(store, object->size_class), object->index,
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

/*
 * Whether an equal page of another owner was refused. If not, this page is remembered. A wrong
 * answer only costs a chance to share, or a copy.
 */
static bool duplicate_was_refused(struct store *store, const struct item *item, uint64_t owner)
{
	uint32_t mark = ((uint32_t)item->hash & ~OWNER_HASH_MASK) |
			(XXH3_64bits(&owner, sizeof(owner)) & OWNER_HASH_MASK);
	uint32_t *place = refusal_of(store, item);
	bool is_duplicate = *place != mark && (*place ^ mark) <= OWNER_HASH_MASK;

	if (!is_duplicate)
		*place = mark;
	return is_duplicate;
}

static struct class_set *find_class_set(struct store *store,
					const struct store_placement *placement)
{
	struct class_set *set = NULL;

	for (unsigned i = 0; i < store->nr_sets; i++) {
		if (!memcmp(&store->sets[i]->placement, placement, sizeof(*placement)))
			return store->sets[i];
		if (!store->sets[i]->nr_items)
			set = store->sets[i];
	}
	if (!set && store->nr_sets < MAX_CLASS_SETS) {
		set = zalloc(sizeof(*set));
		for (unsigned i = 0; i < CLASSES_PER_SET; i++)
			set->classes[i] =
				(struct size_class){ .number = store->nr_sets * CLASSES_PER_SET + i,
						     .item_bytes = (i + 1) * CLASS_STEP_BYTES };
		store->sets[store->nr_sets++] = set;
	}
	if (set)
		set->placement = *placement;
	return set;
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

/* Finds a frame for a size class to grow by, and prepares it. */
static int take_frame(struct store *store, struct store_request *request, buddy_pfn_t *pfn)
{
	struct buddy_request frames = store_frame_request(&request->placement);
	struct pool *pool = store->usage.pool;

	if (request->gives_frame) {
		*pfn = request->frame;
		request->took_frame = true;
		return 0;
	}
	if (pool_alloc(pool, &frames, pfn))
		return -ENOMEM;
	if (arena_prepare(pool->arena, *pfn, 1, ARENA_ANY)) {
		buddy_free(pool->buddy, *pfn, 0, 0);
		return -ENOBUFS;
	}
	request->nr_frames_taken++;
	return 0;
}

static int add_object(struct store *store, struct store_request *request, const struct item *item,
		      uint32_t *handle)
{
	struct class_set *set = find_class_set(store, &request->placement);

	if (!set || !(*handle = handle_alloc(&store->handles)))
		return -ENOSPC;

	struct size_class *sc = &set->classes[(item->size - 1) / CLASS_STEP_BYTES];

	if (class_is_full(sc)) {
		buddy_pfn_t pfn;
		int ret = sc->nr_frames < BIT(CLASS_SHIFT) ? take_frame(store, request, &pfn)
							   : -ENOSPC;

		if (ret) {
			handle_free(&store->handles, *handle);
			return ret;
		}
		class_grow(&store->usage, sc, pfn);
	}
	class_add(&store->usage, sc, *handle, item->bytes, item->size);
	set->nr_items++;
	*store_object(store, *handle) = (struct object){ .hash = item->hash,
							 .index = sc->nr_items - 1,
							 .size_class = sc->number,
							 .size = item->size };
	store->totals.nr_unique++;
	store->totals.nr_bytes += item->size;
	store->peak_unique = MAX(store->peak_unique, store->totals.nr_unique);
	if (store->has_dedup && store->totals.nr_unique > store->nr_buckets)
		rehash(store);
	else if (store->has_dedup)
		link_object(store, *handle);
	return 0;
}

int store_put(struct pool *pool, struct store_request *request, const uint8_t *page,
	      uint32_t *handle)
{
	struct store *store = pool->store;
	char packed[LZ4_COMPRESSBOUND(PAGE_BYTES)];
	unsigned size =
		LZ4_compress_default((const char *)page, packed, PAGE_BYTES, sizeof(packed));
	bool shrinks = size && size <= MAX_COMPRESSED_BYTES;
	struct item item = { .bytes = shrinks ? (uint8_t *)packed : page,
			     .size = shrinks ? size : PAGE_BYTES };
	int ret = 0;

	if (!shrinks && !store->has_dedup)
		return -E2BIG;
	if (store->has_dedup)
		item.hash = XXH3_64bits_withSeed(item.bytes, item.size, store->seed);
	pthread_mutex_lock(&store->lock);
	*handle = find_equal(store, &item, &request->placement);

	bool needs_duplicate = !*handle && !shrinks && !request->force;

	if (needs_duplicate && !duplicate_was_refused(store, &item, request->owner))
		ret = -E2BIG;
	else if (!*handle)
		ret = add_object(store, request, &item, handle);
	if (!ret)
		add_refs(store, *handle, 1);
	if (needs_duplicate && !ret) {
		*refusal_of(store, &item) = 0;
		request->found_duplicate = true;
	}
	pthread_mutex_unlock(&store->lock);
	return ret;
}

void store_read(struct pool *pool, uint32_t handle, uint8_t *page)
{
	struct store *store = pool->store;
	char packed[MAX_COMPRESSED_BYTES];

	pthread_mutex_lock(&store->lock);

	struct object object = *store_object(store, handle);
	bool is_packed = object.size < PAGE_BYTES;

	class_read(&store->usage, store_class(store, object.size_class), object.index,
		   is_packed ? (void *)packed : page, object.size);
	pthread_mutex_unlock(&store->lock);
	if (is_packed &&
	    LZ4_decompress_safe(packed, (char *)page, object.size, PAGE_BYTES) != PAGE_BYTES)
		abort();
}

/* Returns whether that has freed a frame. */
static bool remove_object(struct store *store, uint32_t handle)
{
	struct object *object = store_object(store, handle);
	struct size_class *sc = store_class(store, object->size_class);
	bool freed = class_remove(&store->usage, sc, object->index);

	if (object->index < sc->nr_items)
		store_object(store, sc->tags[object->index])->index = object->index;
	store_class_set(store, object)->nr_items--;
	store->totals.nr_unique--;
	store->totals.nr_bytes -= object->size;
	if (store->has_dedup) {
		uint32_t *link = bucket_of(store, object->hash);

		while (*link != handle)
			link = &store_object(store, *link)->next;
		*link = object->next;
	}
	handle_free(&store->handles, handle);
	return freed;
}

bool store_free(struct pool *pool, uint32_t handle)
{
	struct store *store = pool->store;

	pthread_mutex_lock(&store->lock);
	add_refs(store, handle, -1);

	bool freed = !store_object(store, handle)->refs && remove_object(store, handle);

	pthread_mutex_unlock(&store->lock);
	return freed;
}

void store_shrink(struct pool *pool)
{
	struct store *store = pool->store;

	pthread_mutex_lock(&store->lock);

	bool is_due = 3 * store->totals.nr_unique < 2 * store->peak_unique;

	if (is_due) {
		store->peak_unique = store->totals.nr_unique;
		handles_shrink(&store->handles);
		if (store->has_dedup)
			rehash(store);
		for (unsigned number = 0; number < store->nr_sets * CLASSES_PER_SET; number++)
			class_shrink(store_class(store, number));
	}
	pthread_mutex_unlock(&store->lock);
	if (is_due)
		malloc_trim(0);
}

uint32_t store_handles_end(struct pool *pool)
{
	struct store *store = pool->store;

	pthread_mutex_lock(&store->lock);

	uint32_t end = handles_end(&store->handles);

	pthread_mutex_unlock(&store->lock);
	return end;
}

struct stored_page store_describe(struct pool *pool, uint32_t handle)
{
	struct store *store = pool->store;

	pthread_mutex_lock(&store->lock);

	const struct object *object = store_object(store, handle);
	struct stored_page page = { object->refs,
				    store_class(store, object->size_class)->item_bytes,
				    store_class_set(store, object)->placement.nodes };

	pthread_mutex_unlock(&store->lock);
	return page;
}

void store_note_duplicate(struct pool *pool)
{
	pool->store->nr_duplicates++;
}

uint32_t store_nr_duplicates(const struct pool *pool)
{
	return pool->store ? pool->store->nr_duplicates : 0;
}

struct store_totals store_totals(struct pool *pool)
{
	struct store *store = pool->store;

	pthread_mutex_lock(&store->lock);

	struct store_totals totals = store->totals;

	totals.nr_frames = store_frames_in(pool, pool_all_nodes(pool), BUDDY_ZONE_MOVABLE);
	pthread_mutex_unlock(&store->lock);
	return totals;
}
