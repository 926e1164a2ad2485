#include "mm/alloc/pageblock.h"

#include "mm/alloc/layout.h"
#include "mm/alloc/trace.h"
#include "mm/alloc/watermark.h"

/* From this order up, a stolen block is worth the rest of its pageblock to any request. */
#define GREEDY_ORDER (BUDDY_PAGEBLOCK_ORDER / 2)
#define HIGHATOMIC_SHARE 100 /* the reserve grows to one part in this many of its zone */

static const enum buddy_type victims[NR_ORDINARY_TYPES][NR_ORDINARY_TYPES - 1] = {
	[BUDDY_TYPE_UNMOVABLE] = { BUDDY_TYPE_RECLAIMABLE, BUDDY_TYPE_MOVABLE },
	[BUDDY_TYPE_MOVABLE] = { BUDDY_TYPE_RECLAIMABLE, BUDDY_TYPE_UNMOVABLE },
	[BUDDY_TYPE_RECLAIMABLE] = { BUDDY_TYPE_UNMOVABLE, BUDDY_TYPE_MOVABLE },
};

static void move_block(struct zone *zone, buddy_pfn_t pfn, uint32_t word, enum buddy_type type)
{
	unsigned order = word_order(word);

	list_remove(zone, pfn, order, word_list(word));
	list_append(zone, pfn, order, type);
	if (type_stock(type) != type_stock(word_list(word))) {
		stock_add(zone, type, order_frames(order));
		stock_remove(zone, word_list(word), order_frames(order));
	}
}

/*
 * Moves the free frames of a pageblock made of smaller blocks to a type's lists. Returns whether at
 * least half of it is now free or in use as that type.
 */
static bool move_free_frames(struct zone *zone, buddy_pfn_t pfn, enum buddy_type type)
{
	buddy_pfn_t start = round_down_to(pfn, BUDDY_PAGEBLOCK_ORDER);
	uint64_t total = 0, suitable = 0;

	for (pfn = zone_next(zone, start); pfn < start + PAGEBLOCK_FRAMES;) {
		uint32_t word = frame_word(zone->frames, pfn);
		uint64_t size = order_frames(word_order(word));

		/* A guard would stand in the way of whoever isolates a range to claim it. */
		if (word_state(word) == BUDDY_FRAME_GUARD && type == BUDDY_TYPE_ISOLATE) {
			zone->nr_guard -= size;
			list_append(zone, pfn, word_order(word), type);
			stock_add(zone, type, size);
		} else if (word_state(word) == BUDDY_FRAME_FREE) {
			move_block(zone, pfn, word, type);
			suitable += size;
		} else if (word_is_referenced(word) && flags_type(word_flags(word)) == type) {
			suitable += size;
		}
		total += size;
		pfn = zone_next_block(zone, pfn, word);
	}
	return 2 * suitable >= total;
}

void buddy_pageblock_convert(struct zone *zone, buddy_pfn_t pfn, enum buddy_type type)
{
	buddy_pfn_t start = round_down_to(pfn, BUDDY_PAGEBLOCK_ORDER);
	uint32_t word = frame_word(zone->frames, frame_head(zone->frames, pfn));

	pageblock_label(zone, pfn, type);
	if (word_order(word) < BUDDY_PAGEBLOCK_ORDER)
		move_free_frames(zone, pfn, type);
	else if (buddy_freelist_carve(zone, start, BUDDY_PAGEBLOCK_ORDER))
		buddy_freelist_put(zone, start, BUDDY_PAGEBLOCK_ORDER);
}

/* A greedy thief takes all free frames of the block's pageblock with it. */
static void steal_block(struct zone *zone, enum buddy_type type, unsigned order, bool greedy)
{
	enum buddy_type first = victims[type][0], second = victims[type][1];
	enum buddy_type victim = zone->lists[first][order].nr_blocks ? first : second;
	buddy_pfn_t pfn = zone->lists[victim][order].first;

	add_shared(zone->buddy->counters[COUNTER_FALLBACK], 1);
	trace_block(zone, BUDDY_EVENT_STEAL, pfn, order, victim);
	if (order >= BUDDY_PAGEBLOCK_ORDER) {
		for (uint64_t offset = 0; offset < order_frames(order); offset += PAGEBLOCK_FRAMES)
			pageblock_label(zone, pfn + offset, type);
		move_block(zone, pfn, frame_word(zone->frames, pfn), type);
		return;
	}
	buddy_watermark_boost(zone);
	if (!greedy)
		move_block(zone, pfn, frame_word(zone->frames, pfn), type);
	else if (move_free_frames(zone, pfn, type))
		pageblock_label(zone, pfn, type);
}

bool buddy_pageblock_steal(struct zone *zone, enum buddy_type type, unsigned order, bool may_mix)
{
	unsigned least = may_mix ? order : max_u64(order, BUDDY_PAGEBLOCK_ORDER);
	unsigned orders =
		(zone->orders[victims[type][0]] | zone->orders[victims[type][1]]) & ~0U << least;
	unsigned largest;

	if (!orders)
		return false;
	largest = 31 - __builtin_clz(orders);
	/* Movable frames can be moved out again, so they need not claim room for more of them. */
	if (type == BUDDY_TYPE_MOVABLE && largest < GREEDY_ORDER)
		steal_block(zone, type, __builtin_ctz(orders), false);
	else
		steal_block(zone, type, largest, true);
	return true;
}

void buddy_highatomic_reserve(struct zone *zone, buddy_pfn_t pfn)
{
	uint64_t reserved = zone->nr_pageblocks[BUDDY_TYPE_HIGHATOMIC] * PAGEBLOCK_FRAMES;

	if (reserved < zone->managed / HIGHATOMIC_SHARE &&
	    type_is_ordinary(pageblock_type(zone, pfn)))
		buddy_pageblock_convert(zone, pfn, BUDDY_TYPE_HIGHATOMIC);
}

void buddy_highatomic_release(struct zone *zone, enum buddy_type type)
{
	for (buddy_pfn_t pfn = zone_next(zone, 0); zone->nr_pageblocks[BUDDY_TYPE_HIGHATOMIC];
	     pfn = zone_next_pageblock(zone, pfn))
		if (pageblock_type(zone, pfn) == BUDDY_TYPE_HIGHATOMIC)
			buddy_pageblock_convert(zone, pfn, type);
}
