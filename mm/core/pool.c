#include "mm/core/pool.h"

#include <stdarg.h>

#include "mm/backing/arena.h"
#include "mm/backing/host_memory.h"
#include "mm/core/guest.h"

#define DEFAULT_HEADROOM_PERCENT 6
#define DEFAULT_PROACTIVENESS 20

void pool_log(struct pool *pool, const char *format, ...)
{
	char text[512];
	va_list args;

	va_start(args, format);
	vsnprintf(text, sizeof(text), format, args);
	va_end(args);
	pool->config.log(text);
}

static int describe_memory(struct pool *pool, struct buddy_ranges *ranges, struct error *error)
{
	const struct pool_config *config = &pool->config;

	for (unsigned i = 0; i < config->nr_memory; i++) {
		const struct pool_range *range = &config->memory[i];
		int ret = buddy_ranges_add(ranges, range->start, range->size_bytes, range->node);

		if (ret == -EEXIST)
			return fail(error, EINVAL, "the memory at %#lx overlaps other memory",
				    range->start);
		if (ret)
			return fail(error, EINVAL, "the pool must end at or below %s",
				    PAGES_TEXT(BUDDY_MAX_PFN));
		pool->end_pfn = MAX(pool->end_pfn, (range->start + range->size_bytes) / PAGE_BYTES);
	}
	for (unsigned i = 0; i < config->nr_reserved; i++) {
		const struct pool_range *range = &config->reserved[i];

		if (buddy_ranges_reserve(ranges, range->start, range->size_bytes))
			return fail(error, EINVAL, "the reservation at %#lx is out of range",
				    range->start);
	}
	return 0;
}

static int create_allocator(struct pool *pool, struct error *error)
{
	struct buddy_ranges *ranges = must(buddy_ranges_create());
	int ret = describe_memory(pool, ranges, error);

	if (!ret) {
		ret = buddy_create(ranges, &pool->config.zones, &pool->buddy);
		if (ret == -ENOSPC)
			error_set(error, 0,
				  "the Movable zone or the CMA area does not fit; make it smaller "
				  "(CMA must lie within one zone)");
		else if (ret == -EINVAL)
			error_set(error, 0, "the pool has no usable memory; give it a size");
		else if (ret)
			error_set(error, -ret, "cannot create the allocator");
	}
	buddy_ranges_destroy(ranges);
	return ret;
}

static void survey_nodes(struct pool *pool)
{
	pool->nr_nodes = pool->config.zones.nr_nodes;
	pool->nodes = pool_zalloc(pool, pool->nr_nodes * sizeof(*pool->nodes));
	for (unsigned n = 0; n < pool->nr_nodes; n++) {
		for (unsigned z = 0; z < BUDDY_NR_ZONES; z++) {
			struct zone_span *zone = &pool->nodes[n].zones[z];
			struct buddy_zone_info info;

			buddy_zone_info(pool->buddy, n, z, &info);
			zone->start = info.start_pfn;
			zone->end = info.start_pfn + info.spanned;
			zone->managed = info.managed;
			pool->nodes[n].managed += info.managed;
		}
		if (pool->nodes[n].managed)
			pool->online |= BIT(n);
	}
}

static int check_host_memory(struct pool *pool, struct error *error)
{
	uint64_t size_bytes = pool_managed(pool, pool->online, BUDDY_ZONE_MOVABLE) * PAGE_BYTES;
	struct host_memory host = host_memory();

	if (pool->config.prefault && size_bytes + PROCESS_OVERHEAD_BYTES > host.available_bytes)
		return fail(error, ENOMEM,
			    "--prefault needs %s but %s has %s available; make the pool smaller",
			    SIZE_TEXT(size_bytes), host.available_in.text,
			    SIZE_TEXT(host.available_bytes));
	return 0;
}

static int create_arena(struct pool *pool, struct error *error)
{
	const struct pool_config *config = &pool->config;
	int ret = check_host_memory(pool, error);

	if (!ret)
		ret = arena_create(config->backing, pool->end_pfn, config->prefault, &pool->arena,
				   error);
	for (unsigned i = 0; !ret && i < config->nr_memory; i++) {
		const struct pool_range *range = &config->memory[i];
		buddy_pfn_t start = div_up(range->start, PAGE_BYTES);
		buddy_pfn_t end = (range->start + range->size_bytes) / PAGE_BYTES;

		if (config->host_node[range->node] != NO_HOST_NODE && start < end)
			ret = arena_bind(pool->arena, start, end, config->host_node[range->node],
					 error);
		if (!ret && arena_prefault(pool->arena, start, end))
			ret = fail(error, ENOMEM, "the host ran out of memory for --prefault");
	}
	return ret;
}

int pool_open(const struct pool_config *config, const struct pool_ops *ops,
	      const struct buddy_ops *buddy_ops, struct pool **opened, struct error *error)
{
	struct pool *pool = zalloc(sizeof(*pool));

	pool->config = *config;
	pool->config.zones.ops = buddy_ops;
	pool->config.zones.context = pool;
	pool->ops = ops;
	pool->tunables.reclaim_headroom_percent = DEFAULT_HEADROOM_PERCENT;
	pool->tunables.free_page_reporting = 1;
	pool->tunables.compaction_proactiveness = DEFAULT_PROACTIVENESS;
	int ret = create_allocator(pool, error);

	if (!ret) {
		survey_nodes(pool);
		ret = create_arena(pool, error);
	}
	if (ret) {
		pool_close(pool);
		return ret;
	}
	*opened = pool;
	return 0;
}

void pool_close(struct pool *pool)
{
	if (pool->arena)
		arena_destroy(pool->arena);
	if (pool->buddy)
		buddy_destroy(pool->buddy);
	for (unsigned i = 0; i < pool->nr_allocations; i++)
		free(pool->allocations[i]);
	free(pool);
}

void *pool_zalloc(struct pool *pool, size_t size)
{
	assert(pool->nr_allocations < POOL_MAX_MODULES);
	return pool->allocations[pool->nr_allocations++] = zalloc(size);
}

void pool_add_worker(struct pool *pool, struct worker *worker, const char *name,
		     uint64_t (*run)(void *pool))
{
	assert(pool->nr_workers < POOL_MAX_MODULES);
	pool->workers[pool->nr_workers++] = (struct pool_worker){ worker, name, run };
}

struct buddy *pool_buddy(const struct pool *pool)
{
	return pool->buddy;
}

buddy_pfn_t pool_end_pfn(const struct pool *pool)
{
	return pool->end_pfn;
}

buddy_nodes_t pool_all_nodes(const struct pool *pool)
{
	return UINT64_MAX >> (BUDDY_MAX_NODES - pool->nr_nodes);
}

struct zone_span pool_zone(const struct pool *pool, unsigned node, enum buddy_zone zone)
{
	return pool->nodes[node].zones[zone];
}

uint64_t pool_counter(const struct pool *pool, enum counter counter)
{
	return pool->counters[counter];
}

bool pool_has_store(const struct pool *pool)
{
	return pool->config.compress;
}

int pool_check_nodes(const struct pool *pool, buddy_nodes_t nodes, struct error *error)
{
	if (nodes & ~pool_all_nodes(pool))
		return fail(error, EINVAL, "the pool has no node %s; its nodes are %s",
			    LIST_TEXT(nodes & ~pool_all_nodes(pool)),
			    LIST_TEXT(pool_all_nodes(pool)));
	return 0;
}

uint64_t pool_managed(const struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone)
{
	uint64_t managed = 0;

	for_each_bit(node, nodes & pool->online)
		for (unsigned zone = 0; zone <= highest_zone; zone++)
			managed += pool->nodes[node].zones[zone].managed;
	return managed;
}

uint64_t pool_reclaimable(const struct pool *pool, buddy_nodes_t nodes,
			  enum buddy_zone highest_zone)
{
	uint64_t frames = buddy_spare_frames(pool->buddy, nodes, highest_zone, BUDDY_MARK_MIN);

	for_each_bit(node, nodes & pool->online)
		for (unsigned zone = 0; zone <= highest_zone; zone++)
			frames += pool->nodes[node].nr_reclaimable[zone];
	return frames;
}

struct frame_place pool_place_of(const struct pool *pool, buddy_pfn_t pfn)
{
	struct frame_place place = { buddy_node_of(pool->buddy, pfn), BUDDY_ZONE_MOVABLE };
	const struct zone_span *zones = pool->nodes[place.node].zones;

	while (place.zone && (pfn < zones[place.zone].start || pfn >= zones[place.zone].end))
		place.zone--;
	return place;
}

uint64_t pool_free_cma(struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone)
{
	struct buddy_zone_stats stats;
	uint64_t frames = 0;

	for_each_bit(node, pool->config.zones.cma_frames ? nodes & pool->online : 0) {
		for (unsigned zone = 0; zone <= highest_zone; zone++) {
			buddy_zone_stats(pool->buddy, node, zone, &stats);
			frames += stats.free_cma;
		}
	}
	return frames;
}

int pool_alloc(struct pool *pool, const struct buddy_request *request, buddy_pfn_t *pfn)
{
	int ret;

	while ((ret = buddy_alloc(pool->buddy, request, pfn)) == -EAGAIN)
		;
	return ret;
}

void pool_free_frames(struct pool *pool, buddy_pfn_t pfn, unsigned count)
{
	for (unsigned n = 0; n < count; n++)
		buddy_free(pool->buddy, pfn + n, 0, 0);
}

bool pool_next_block(struct pool *pool, buddy_pfn_t *pfn, buddy_pfn_t end,
		     struct buddy_frame_info *info)
{
	if (*pfn >= end)
		return false;
	buddy_frame_info(pool->buddy, *pfn, info);
	*pfn = MAX(*pfn + 1, info->head + BIT(info->order));
	if (info->state != BUDDY_FRAME_HOLE)
		return true;

	/* A hole may be terabytes wide: skip to the next memory. */
	buddy_pfn_t next = end;

	for (unsigned i = 0; i < pool->config.nr_memory; i++) {
		const struct pool_range *range = &pool->config.memory[i];

		if ((range->start + range->size_bytes) / PAGE_BYTES > *pfn)
			next = MIN(next, range->start / PAGE_BYTES);
	}
	*pfn = MAX(*pfn, next);
	return true;
}

void pool_frames_freed(struct pool *pool, uint64_t nr_frames)
{
	if (!nr_frames)
		return;
	buddy_drain_local(pool->buddy);
	pool->ops->frames_freed(pool);
}

/* A guest that is leaving keeps its id for a while, and is not handed out. */
static struct guest *get_by_id(struct pool *pool, unsigned id)
{
	pthread_mutex_lock(&pool->guests_lock);
	struct guest *guest = bitmap_test(pool->all_guests.ids, id) ? pool->guests[id] : NULL;

	if (guest)
		guest->refs++;
	pthread_mutex_unlock(&pool->guests_lock);
	return guest;
}

struct guest *pool_get_guest(struct pool *pool, uint64_t owner)
{
	unsigned kind = owner_kind(owner);

	return kind < OWNER_GUEST ? NULL : get_by_id(pool, kind - OWNER_GUEST);
}

static struct guest *get_next(struct pool *pool, const struct guest_set *set, unsigned id)
{
	struct guest *guest = NULL;

	while (!guest && (id = bitmap_next(set->ids, POOL_MAX_GUESTS, id)) < POOL_MAX_GUESTS)
		guest = get_by_id(pool, id++);
	return guest;
}

struct guest *pool_next_guest_in(struct pool *pool, const struct guest_set *set,
				 struct guest *previous)
{
	unsigned id = previous ? previous->id + 1 : 0;

	if (previous)
		guest_put(previous);
	return get_next(pool, set, id);
}

struct guest *pool_guest_from(struct pool *pool, const struct guest_set *set, unsigned id)
{
	struct guest *guest = get_next(pool, set, id);

	return guest ? guest : get_next(pool, set, 0);
}

struct guest *pool_next_guest(struct pool *pool, struct guest *previous)
{
	return pool_next_guest_in(pool, &pool->all_guests, previous);
}

void guest_put(struct guest *guest)
{
	struct pool *pool = guest->pool;

	pthread_mutex_lock(&pool->guests_lock);
	if (!--guest->refs)
		pthread_cond_broadcast(&pool->guest_released);
	pthread_mutex_unlock(&pool->guests_lock);
}

struct short_text pool_describe_owner(struct pool *pool, uint64_t owner)
{
	static const char *const names[] = {
		[OWNER_NONE] = "nobody yet",
		[OWNER_MONITOR] = "monitor",
		[OWNER_CONTIG] = "monitor (contiguous)",
		[OWNER_BOUNCE] = "bounce buffers",
		[OWNER_STORE] = "the store",
		[OWNER_GUEST] = "a guest that has ended",
	};
	struct guest *guest = pool_get_guest(pool, owner);
	struct short_text result;

	if (guest) {
		snprintf(result.text, sizeof(result.text), "guest %s", guest->config.name);
		guest_put(guest);
	} else {
		snprintf(result.text, sizeof(result.text), "%s",
			 names[MIN(owner_kind(owner), OWNER_GUEST)]);
	}
	return result;
}
