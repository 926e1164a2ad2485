#include "mm/pool.h"

#include <stdarg.h>

#include "mm/arena.h"
#include "mm/compact.h"
#include "mm/guest.h"
#include "mm/host_memory.h"
#include "mm/oom.h"
#include "mm/reclaim.h"
#include "mm/swap_file.h"
#include "mm/tidy.h"

#define DEFAULT_HEADROOM_PERCENT 6
#define DEFAULT_PROACTIVENESS 20

static void zero_frames(void *context, buddy_pfn_t pfn, uint64_t nr_frames)
{
	arena_zero(((struct pool *)context)->arena, pfn, nr_frames);
}

static void poison_frames(void *context, buddy_pfn_t pfn, uint64_t nr_frames)
{
	arena_poison(((struct pool *)context)->arena, pfn, nr_frames);
}

static bool poison_intact(void *context, buddy_pfn_t pfn, uint64_t nr_frames)
{
	return arena_poison_intact(((struct pool *)context)->arena, pfn, nr_frames);
}

static void warn(void *context, const char *text)
{
	((struct pool *)context)->config.log(text);
}

static const struct buddy_ops pool_ops = {
	.wake = reclaim_wake,
	.reclaim = reclaim_direct,
	.compact = compact_direct,
	.out_of_memory = oom_handle,
	.zero = zero_frames,
	.poison = poison_frames,
	.poison_intact = poison_intact,
	.warn = warn,
};

void pool_log(struct pool *pool, const char *format, ...)
{
	char text[512];
	va_list args;

	va_start(args, format);
	vsnprintf(text, sizeof(text), format, args);
	va_end(args);
	pool->config.log(text);
}

void pool_config_init(struct pool_config *config)
{
	memset(config, 0, sizeof(*config));
	for (unsigned node = 0; node < BUDDY_MAX_NODES; node++)
		config->host_node[node] = NO_HOST_NODE;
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

	pool->config.zones.ops = &pool_ops;
	pool->config.zones.context = pool;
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
	pool->nodes = zalloc(pool->nr_nodes * sizeof(*pool->nodes));
	for (unsigned n = 0; n < pool->nr_nodes; n++) {
		for (unsigned z = 0; z < BUDDY_NR_ZONES; z++) {
			struct pool_zone *zone = &pool->nodes[n].zones[z];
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
		ret = arena_create(pool->end_pfn, config->prefault, &pool->arena, error);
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

int pool_create(const struct pool_config *config, struct pool **created, struct error *error)
{
	struct pool *pool = zalloc(sizeof(*pool));

	pool->config = *config;
	pool->reclaim_headroom_percent = DEFAULT_HEADROOM_PERCENT;
	pool->free_page_reporting = 1;
	pool->compaction_proactiveness = DEFAULT_PROACTIVENESS;
	int ret = create_allocator(pool, error);

	if (!ret) {
		survey_nodes(pool);
		ret = create_arena(pool, error);
	}
	if (!ret && config->swap_path)
		ret = swap_create(config->swap_path, config->swap_bytes, &pool->swap, error);
	if (pool->swap && swap_is_in_memory(pool->swap))
		pool_log(
			pool,
			"warning: the swap file %s is on tmpfs or ramfs, so swapping frees none of "
			"the host's memory; put it on a disk",
			config->swap_path);
	if (!ret)
		ret = worker_start(&pool->reclaim_worker, "reclaim", reclaim_run, pool, error);
	if (!ret)
		ret = worker_start(&pool->tidy_worker, "tidy", tidy_run, pool, error);
	if (!ret)
		ret = worker_start(&pool->ahead_worker, "ahead", ahead_run, pool, error);
	if (ret) {
		pool_destroy(pool);
		return ret;
	}
	*created = pool;
	return 0;
}

void pool_destroy(struct pool *pool)
{
	worker_stop(&pool->reclaim_worker);
	worker_stop(&pool->tidy_worker);
	worker_stop(&pool->ahead_worker);
	if (pool->swap)
		swap_destroy(pool->swap);
	if (pool->buddy)
		buddy_destroy(pool->buddy);
	if (pool->arena)
		arena_destroy(pool->arena);
	free(pool->nodes);
	free(pool);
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

void pool_announce_freed(struct pool *pool)
{
	reclaim_wake_waiters(pool);
	tidy_schedule(pool);
}

void pool_frames_freed(struct pool *pool, uint64_t nr_frames)
{
	if (!nr_frames)
		return;
	buddy_drain_local(pool->buddy);
	pool_announce_freed(pool);
}

struct guest *pool_get_guest(struct pool *pool, uint64_t owner)
{
	if (owner_holder(owner) < HOLDER_GUEST)
		return NULL;
	pthread_mutex_lock(&pool->guests_lock);
	struct guest *guest = pool->guests[owner_holder(owner) - HOLDER_GUEST];

	if (guest)
		guest->refs++;
	pthread_mutex_unlock(&pool->guests_lock);
	return guest;
}

struct guest *pool_next_guest(struct pool *pool, struct guest *previous)
{
	unsigned id = previous ? previous->id + 1 : 0;
	struct guest *guest = NULL;

	if (previous)
		guest_put(previous);
	pthread_mutex_lock(&pool->guests_lock);
	while (id < POOL_MAX_GUESTS && !guest)
		guest = pool->guests[id++];
	if (guest)
		guest->refs++;
	pthread_mutex_unlock(&pool->guests_lock);
	return guest;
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
	static const char *const holders[] = {
		[HOLDER_NONE] = "nobody yet",
		[HOLDER_MONITOR] = "monitor",
		[HOLDER_CONTIG] = "monitor (contiguous)",
		[HOLDER_BOUNCE] = "bounce buffers",
		[HOLDER_GUEST] = "a guest that has ended",
	};
	struct guest *guest = pool_get_guest(pool, owner);
	struct short_text result;

	if (guest) {
		snprintf(result.text, sizeof(result.text), "guest %s", guest->config.name);
		guest_put(guest);
	} else {
		snprintf(result.text, sizeof(result.text), "%s",
			 holders[MIN(owner_holder(owner), HOLDER_GUEST)]);
	}
	return result;
}
