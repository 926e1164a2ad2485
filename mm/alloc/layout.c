#include "mm/alloc/layout.h"

#include <errno.h>
#include <stdlib.h>

#include "mm/alloc/ranges.h"

static buddy_pfn_t frame_below(uint64_t address)
{
	return address >> BUDDY_FRAME_SHIFT;
}

static buddy_pfn_t frame_above(uint64_t address)
{
	return frame_below(round_up_to(address, BUDDY_FRAME_SHIFT));
}

static uint64_t whole_frames(const struct range *range)
{
	buddy_pfn_t start = frame_above(range->start), end = frame_below(range->end);

	return start < end ? end - start : 0;
}

static bool has_whole_frame(const struct range_set *memory)
{
	for (size_t i = 0; i < memory->count; i++)
		if (whole_frames(&memory->ranges[i]))
			return true;
	return false;
}

/* Where the top nr_frames of memory begin; 0 if that would leave nothing below them. */
static buddy_pfn_t movable_start(const struct range_set *memory, uint64_t nr_frames)
{
	buddy_pfn_t start = BUDDY_MAX_PFN;

	for (size_t i = memory->count; i--;) {
		const struct range *range = &memory->ranges[i];
		uint64_t size = whole_frames(range), taken = min_u64(size, nr_frames);

		if (taken)
			start = frame_below(range->end) - taken;
		if (taken < size)
			return start;
		nr_frames -= taken;
	}
	return 0;
}

static int find_zone_ends(const struct range_set *memory, const struct buddy_config *config,
			  buddy_pfn_t ends[BUDDY_NR_ZONES])
{
	buddy_pfn_t movable = movable_start(memory, config->movable_frames);

	ends[BUDDY_ZONE_DMA] = config->dma_end;
	ends[BUDDY_ZONE_DMA32] = config->dma32_end ? config->dma32_end : config->dma_end;
	ends[BUDDY_ZONE_NORMAL] = config->normal_end ? config->normal_end : UINT64_MAX;
	ends[BUDDY_ZONE_HIGHMEM] = UINT64_MAX;
	ends[BUDDY_ZONE_MOVABLE] = UINT64_MAX;
	if (ends[BUDDY_ZONE_DMA] > ends[BUDDY_ZONE_DMA32] ||
	    ends[BUDDY_ZONE_DMA32] > ends[BUDDY_ZONE_NORMAL] || !has_whole_frame(memory))
		return -EINVAL;
	if (!movable)
		return -ENOSPC;
	for (unsigned kind = 0; kind < BUDDY_ZONE_MOVABLE; kind++)
		ends[kind] = min_u64(ends[kind], movable);
	return 0;
}

/* Ends the extent where it would enter or leave a reservation. */
static void clip_to_reservations(struct extent *extent, const struct range_set *reserved)
{
	for (size_t i = 0; i < reserved->count; i++) {
		buddy_pfn_t start = frame_below(reserved->ranges[i].start);
		buddy_pfn_t end = frame_above(reserved->ranges[i].end);

		if (end > extent->start) {
			extent->reserved = start <= extent->start;
			extent->end = min_u64(extent->end, extent->reserved ? end : start);
			return;
		}
	}
}

static void cut_range(struct buddy *buddy, const struct range *range,
		      const struct range_set *reserved, const buddy_pfn_t *zone_ends)
{
	buddy_pfn_t pfn = frame_above(range->start), end = frame_below(range->end);

	while (pfn < end) {
		struct extent extent = { .start = pfn, .node = range->node };

		while (extent.kind < BUDDY_ZONE_MOVABLE && zone_ends[extent.kind] <= pfn)
			extent.kind++;
		extent.end = min_u64(end, zone_ends[extent.kind]);
		clip_to_reservations(&extent, reserved);
		buddy->extents[buddy->nr_extents++] = extent;
		pfn = extent.end;
	}
}

static int place_cma(struct buddy *buddy, uint64_t nr_frames)
{
	if (nr_frames > BUDDY_MAX_PFN)
		return -ENOSPC;
	nr_frames = round_up_to(nr_frames, BUDDY_PAGEBLOCK_ORDER);
	for (size_t i = buddy->nr_extents; i--;) {
		const struct extent *extent = &buddy->extents[i];
		buddy_pfn_t end = round_down_to(extent->end, BUDDY_PAGEBLOCK_ORDER);

		if (!extent->reserved && extent->start + nr_frames <= end) {
			buddy->cma_start = end - nr_frames;
			buddy->cma_end = end;
			return 0;
		}
	}
	return -ENOSPC;
}

int buddy_layout_build(struct buddy *buddy, const struct buddy_ranges *ranges,
		       const struct buddy_config *config, buddy_pfn_t zone_ends[BUDDY_NR_ZONES])
{
	const struct range_set *memory = &ranges->memory;
	int error = find_zone_ends(memory, config, zone_ends);
	buddy_pfn_t top;

	if (error)
		return error;
	/* Each end of a reservation or of a zone cuts at most once. */
	buddy->extents = calloc(memory->count + 2 * ranges->reserved.count + BUDDY_NR_ZONES,
				sizeof(*buddy->extents));
	if (!buddy->extents)
		return -ENOMEM;
	for (size_t i = 0; i < memory->count; i++) {
		if (memory->ranges[i].node >= config->nr_nodes)
			return -EINVAL;
		cut_range(buddy, &memory->ranges[i], &ranges->reserved, zone_ends);
	}
	top = buddy->extents[buddy->nr_extents - 1].end;
	buddy->end = round_up_to(top, BUDDY_MAX_ORDER);
	buddy->movable_is_highmem = config->normal_end && top > config->normal_end;
	return config->cma_frames ? place_cma(buddy, config->cma_frames) : 0;
}

/* The index of the first extent that ends above pfn. */
static size_t extent_from(const struct buddy *buddy, buddy_pfn_t pfn)
{
	size_t low = 0, high = buddy->nr_extents;

	while (low < high) {
		size_t middle = (low + high) / 2;

		if (buddy->extents[middle].end > pfn)
			high = middle;
		else
			low = middle + 1;
	}
	return low;
}

const struct extent *buddy_layout_extent(const struct buddy *buddy, buddy_pfn_t pfn)
{
	size_t i = extent_from(buddy, pfn);

	return i < buddy->nr_extents && buddy->extents[i].start <= pfn ? &buddy->extents[i] : NULL;
}

struct zone *buddy_layout_search_zone(const struct buddy *buddy, buddy_pfn_t pfn)
{
	const struct extent *extent = buddy_layout_extent(buddy, pfn);

	return extent && !extent->reserved ? extent_zone(buddy, extent) : NULL;
}

buddy_pfn_t buddy_layout_search_next(const struct zone *zone, buddy_pfn_t pfn)
{
	const struct buddy *buddy = zone->buddy;

	for (size_t i = extent_from(buddy, pfn); i < buddy->nr_extents; i++) {
		const struct extent *extent = &buddy->extents[i];

		if (!extent->reserved && extent_zone(buddy, extent) == zone)
			return max_u64(pfn, extent->start);
	}
	return UINT64_MAX;
}

unsigned buddy_node_of(const struct buddy *buddy, buddy_pfn_t pfn)
{
	const struct zone *zone = whole_pageblock_zone(buddy, pfn);
	const struct extent *extent;

	if (zone)
		return zone->node;
	extent = buddy_layout_extent(buddy, pfn);
	return extent ? extent->node : 0;
}

unsigned buddy_nr_nodes(const struct buddy *buddy)
{
	return buddy->nr_nodes;
}

void buddy_cma_range(const struct buddy *buddy, buddy_pfn_t *start, buddy_pfn_t *end)
{
	*start = buddy->cma_start;
	*end = buddy->cma_end;
}
