/*
 * The memory layout: which frames exist, and in which zone. It is fixed at creation, and read
 * without locks.
 */
#ifndef MM_ALLOC_LAYOUT_H
#define MM_ALLOC_LAYOUT_H

#include "mm/alloc/internal.h"

/* Cuts memory into extents and places the CMA area. */
int buddy_layout_build(struct buddy *buddy, const struct buddy_ranges *ranges,
		       const struct buddy_config *config, buddy_pfn_t zone_ends[BUDDY_NR_ZONES]);
/* NULL in a hole. */
const struct extent *buddy_layout_extent(const struct buddy *buddy, buddy_pfn_t pfn);
/* The slow halves of zone_of() and zone_next(). */
struct zone *buddy_layout_search_zone(const struct buddy *buddy, buddy_pfn_t pfn);
buddy_pfn_t buddy_layout_search_next(const struct zone *zone, buddy_pfn_t pfn);

static inline struct zone *extent_zone(const struct buddy *buddy, const struct extent *extent)
{
	return buddy->nodes[extent->node].zones[extent->kind];
}

static inline bool in_cma_area(const struct buddy *buddy, buddy_pfn_t pfn)
{
	return pfn >= buddy->cma_start && pfn < buddy->cma_end;
}

/* NULL unless the node exists and has memory in such a zone. */
static inline struct zone *zone_at(const struct buddy *buddy, unsigned node, enum buddy_zone kind)
{
	if (node >= buddy->nr_nodes || kind >= BUDDY_NR_ZONES)
		return NULL;
	return buddy->nodes[node].zones[kind];
}

/* NULL unless one zone manages all of the frame's pageblock. */
static inline struct zone *whole_pageblock_zone(const struct buddy *buddy, buddy_pfn_t pfn)
{
	return likely(pfn < buddy->end) ? buddy->pageblock_zones[pfn / PAGEBLOCK_FRAMES] : NULL;
}

/* NULL for a hole or a reserved frame. */
static inline struct zone *zone_of(const struct buddy *buddy, buddy_pfn_t pfn)
{
	struct zone *zone = whole_pageblock_zone(buddy, pfn);

	return likely(zone) ? zone : buddy_layout_search_zone(buddy, pfn);
}

/* The zone's first unreserved frame from pfn on, or UINT64_MAX. */
static inline buddy_pfn_t zone_next(const struct zone *zone, buddy_pfn_t pfn)
{
	if (whole_pageblock_zone(zone->buddy, pfn) == zone)
		return pfn;
	return buddy_layout_search_next(zone, pfn);
}

/* The same, in a later pageblock than that of pfn. */
static inline buddy_pfn_t zone_next_pageblock(const struct zone *zone, buddy_pfn_t pfn)
{
	return zone_next(zone, round_up_to(pfn + 1, BUDDY_PAGEBLOCK_ORDER));
}

/* The head of the block after the one at pfn, which has this word. */
static inline buddy_pfn_t zone_next_block(const struct zone *zone, buddy_pfn_t pfn, uint32_t word)
{
	return zone_next(zone, pfn + order_frames(word_order(word)));
}

#endif
