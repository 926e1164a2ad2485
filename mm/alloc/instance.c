/* Creating and destroying an instance. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "mm/alloc/freelist.h"
#include "mm/alloc/layout.h"
#include "mm/alloc/request.h"
#include "mm/alloc/thread.h"
#include "mm/alloc/tunables.h"
#include "mm/alloc/watermark.h"
#include "mm/alloc/zonelist.h"

static void *calloc_lines(size_t count, size_t size)
{
	void *memory = aligned_alloc(CACHE_LINE, count * size);

	return memory ? memset(memory, 0, count * size) : NULL;
}

/* What a node's extents add up to. */
struct node_size {
	buddy_pfn_t start, end;
	uint64_t present[BUDDY_NR_ZONES], managed[BUDDY_NR_ZONES];
};

static struct node_size measure_node(const struct buddy *buddy, unsigned node)
{
	struct node_size size = { .start = UINT64_MAX };

	for (size_t i = 0; i < buddy->nr_extents; i++) {
		const struct extent *extent = &buddy->extents[i];

		if (extent->node != node)
			continue;
		size.start = min_u64(size.start, extent->start);
		size.end = extent->end;
		size.present[extent->kind] += extent->end - extent->start;
		if (!extent->reserved)
			size.managed[extent->kind] += extent->end - extent->start;
	}
	return size;
}

/* One less than a power of two, from 1 to 63: the batch that Linux gives such a zone. */
static unsigned cache_batch(uint64_t managed)
{
	unsigned quarter = max_u64(1, min_u64(managed / 1024, 256) / 4);
	unsigned power = 1U << (31 - __builtin_clz(quarter + quarter / 2));

	return max_u64(1, power - 1);
}

static void add_zones(struct buddy *buddy, unsigned node, const buddy_pfn_t *zone_ends)
{
	struct node_size size = measure_node(buddy, node);
	unsigned nr_below = 0;

	for (unsigned kind = 0; kind < BUDDY_NR_ZONES; kind++) {
		struct zone *zone = &buddy->zones[buddy->nr_zones];

		if (!size.present[kind])
			continue;
		*zone = (struct zone){
			.buddy = buddy,
			.index = buddy->nr_zones++,
			.node = node,
			.kind = kind,
			.nr_below = nr_below++,
			.start = max_u64(size.start, kind ? zone_ends[kind - 1] : 0),
			.end = min_u64(size.end, zone_ends[kind]),
			.present = size.present[kind],
			.managed = size.managed[kind],
			.batch = cache_batch(size.managed[kind]),
			.lock = PTHREAD_MUTEX_INITIALIZER,
		};
		/* Room for one refill of each list, so that a refill never forces a drain. */
		zone->cache_high = NR_ORDINARY_TYPES * zone->batch;
		zone->first_pageblock = zone->start / PAGEBLOCK_FRAMES;
		buddy->nodes[node].zones[kind] = zone;
	}
}

static int create_zones(struct buddy *buddy, const buddy_pfn_t *zone_ends)
{
	/* Every zone has an extent of its own. */
	size_t most = min_u64(buddy->nr_extents, (uint64_t)buddy->nr_nodes * BUDDY_NR_ZONES);

	buddy->nodes = calloc(buddy->nr_nodes, sizeof(*buddy->nodes));
	buddy->zones = calloc_lines(most, sizeof(*buddy->zones));
	if (!buddy->nodes || !buddy->zones)
		return -ENOMEM;
	for (unsigned node = 0; node < buddy->nr_nodes; node++)
		add_zones(buddy, node, zone_ends);
	return 0;
}

static size_t spanned_pageblocks(const struct zone *zone)
{
	return (zone->end - 1) / PAGEBLOCK_FRAMES + 1 - zone->first_pageblock;
}

/*
 * Takes a table from the metadata; before that is mapped, only adds up the size. Descriptors have
 * negative indices too: see frame_index().
 */
static void *place_table(struct buddy *buddy, size_t bytes_below_zero, size_t bytes)
{
	size_t zero = buddy->metadata_bytes + bytes_below_zero;

	buddy->metadata_bytes = (zero + bytes + CACHE_LINE - 1) / CACHE_LINE * CACHE_LINE;
	return buddy->metadata ? (char *)buddy->metadata + zero : NULL;
}

static void place_tables(struct buddy *buddy)
{
	size_t nr_pageblocks = buddy->end / PAGEBLOCK_FRAMES;

	buddy->metadata_bytes = 0;
	for (unsigned i = 0; i < buddy->nr_zones; i++)
		buddy->zones[i].pageblock_types =
			place_table(buddy, 0, spanned_pageblocks(&buddy->zones[i]));
	buddy->pageblock_zones = place_table(buddy, 0, nr_pageblocks * sizeof(void *));
	buddy->frames.words =
		place_table(buddy, nr_pageblocks * sizeof(uint32_t), buddy->end * sizeof(uint32_t));
	buddy->frames.slots = place_table(buddy, nr_pageblocks * sizeof(union slot),
					  buddy->end * sizeof(union slot));
	buddy->poisoned = place_table(buddy, 0, buddy->end / 8);
}

static int map_metadata(struct buddy *buddy)
{
	void *metadata;

	place_tables(buddy);
	metadata = mmap(NULL, buddy->metadata_bytes, PROT_READ | PROT_WRITE,
			MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
	if (metadata == MAP_FAILED)
		return -ENOMEM;
	/* This fails only on a kernel without huge pages, where it is not needed. */
	madvise(metadata, buddy->metadata_bytes, MADV_NOHUGEPAGE);
	buddy->metadata = metadata;
	place_tables(buddy);
	return 0;
}

static void type_pageblocks(struct zone *zone)
{
	memset(zone->pageblock_types, BUDDY_TYPE_MOVABLE, spanned_pageblocks(zone));
	for (buddy_pfn_t pfn = zone_next(zone, 0); pfn < zone->end;
	     pfn = zone_next_pageblock(zone, pfn)) {
		zone->nr_pageblocks[BUDDY_TYPE_MOVABLE]++;
		if (in_cma_area(zone->buddy, pfn)) {
			pageblock_label(zone, pfn, BUDDY_TYPE_CMA);
			zone->cma += PAGEBLOCK_FRAMES;
		}
	}
}

static void release_extent(struct zone *zone, const struct extent *extent)
{
	for (buddy_pfn_t pfn = extent->start; pfn < extent->end;) {
		unsigned order = largest_order(pfn, extent->end);
		enum buddy_type type = pageblock_type(zone, pfn);

		if (order == BUDDY_MAX_ORDER &&
		    pageblock_type(zone, pfn + PAGEBLOCK_FRAMES) != type)
			order = BUDDY_PAGEBLOCK_ORDER;
		list_append(zone, pfn, order, type);
		stock_add(zone, type, order_frames(order));
		pfn += order_frames(order);
	}
}

static void index_whole_pageblocks(struct buddy *buddy, const struct extent *extent)
{
	uint64_t first = round_up_to(extent->start, BUDDY_PAGEBLOCK_ORDER) / PAGEBLOCK_FRAMES;

	for (uint64_t i = first; i < extent->end / PAGEBLOCK_FRAMES; i++)
		buddy->pageblock_zones[i] = extent_zone(buddy, extent);
}

static void release_memory(struct buddy *buddy)
{
	const struct extent *end = buddy->extents + buddy->nr_extents;

	for (const struct extent *extent = buddy->extents; extent < end; extent++)
		if (!extent->reserved)
			index_whole_pageblocks(buddy, extent);
	for (unsigned i = 0; i < buddy->nr_zones; i++) {
		buddy->zones[i].frames = buddy->frames;
		buddy_freelist_init(&buddy->zones[i]);
		type_pageblocks(&buddy->zones[i]);
	}
	for (const struct extent *extent = buddy->extents; extent < end; extent++)
		if (!extent->reserved)
			release_extent(extent_zone(buddy, extent), extent);
}

static int build(struct buddy *buddy, const struct buddy_ranges *ranges,
		 const struct buddy_config *config)
{
	buddy_pfn_t zone_ends[BUDDY_NR_ZONES];
	int error = buddy_layout_build(buddy, ranges, config, zone_ends);

	if (!error)
		error = create_zones(buddy, zone_ends);
	if (!error)
		error = buddy_zonelists_build(buddy, config);
	if (!error)
		error = map_metadata(buddy);
	if (error)
		return error;
	release_memory(buddy);
	buddy_request_init(buddy, config);
	buddy_tunables_init(buddy);
	buddy_watermarks_update(buddy);
	return 0;
}

int buddy_create(const struct buddy_ranges *ranges, const struct buddy_config *config,
		 struct buddy **created)
{
	struct buddy *buddy;
	int error;

	if (!config->nr_nodes || config->nr_nodes > BUDDY_MAX_NODES)
		return -EINVAL;
	buddy = aligned_alloc(CACHE_LINE, sizeof(*buddy));
	if (!buddy)
		return -ENOMEM;
	*buddy = (struct buddy){
		.nr_nodes = config->nr_nodes,
		.all_nodes = UINT64_MAX >> (BUDDY_MAX_NODES - config->nr_nodes),
		.context = config->context,
		.settings_lock = PTHREAD_MUTEX_INITIALIZER,
		.threads_lock = PTHREAD_MUTEX_INITIALIZER,
		.trace.lock = PTHREAD_MUTEX_INITIALIZER,
		.warnings.lock = PTHREAD_MUTEX_INITIALIZER,
	};
	if (config->ops)
		buddy->ops = *config->ops;
	error = build(buddy, ranges, config);
	if (error)
		buddy_destroy(buddy);
	else
		*created = buddy;
	return error;
}

void buddy_destroy(struct buddy *buddy)
{
	if (!buddy)
		return;
	buddy_threads_disown(buddy);
	if (buddy->metadata)
		munmap(buddy->metadata, buddy->metadata_bytes);
	free(buddy->trace.records);
	free(buddy->zonelists);
	free(buddy->zones);
	free(buddy->nodes);
	free(buddy->extents);
	free(buddy);
}
