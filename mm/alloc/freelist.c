#include "mm/alloc/freelist.h"

void buddy_freelist_init(struct zone *zone)
{
	for (unsigned type = 0; type < BUDDY_NR_TYPES; type++)
		for (unsigned order = 0; order < NR_ORDERS; order++)
			zone->lists[type][order] = (struct free_list){ NO_FRAME, NO_FRAME, 0 };
}

/* Whether the block would merge twice if its buddy were freed. */
static bool merge_is_likely(const struct zone *zone, buddy_pfn_t pfn, unsigned order)
{
	buddy_pfn_t parents_buddy = round_down_to(pfn, order + 1) ^ order_frames(order + 1);

	return word_is_free(zone, frame_word(zone->frames, parents_buddy), order + 1);
}

/* Frees a whole pageblock. One that merges with it takes its type. */
static ALWAYS_INLINE void put_pageblock(struct zone *zone, buddy_pfn_t pfn, enum buddy_type type)
{
	buddy_pfn_t buddy = pfn ^ PAGEBLOCK_FRAMES;
	uint32_t word = frame_word(zone->frames, buddy);

	if (!word_is_free(zone, word, BUDDY_PAGEBLOCK_ORDER) ||
	    (word_list(word) != type && !types_may_merge(type, word_list(word)))) {
		list_prepend(zone, pfn, BUDDY_PAGEBLOCK_ORDER, type);
		return;
	}
	list_remove(zone, buddy, BUDDY_PAGEBLOCK_ORDER, word_list(word));
	if (word_list(word) != type)
		pageblock_label(zone, buddy, type);
	frame_set_word(zone->frames, pfn | PAGEBLOCK_FRAMES, 0);
	list_prepend(zone, pfn & ~PAGEBLOCK_FRAMES, BUDDY_MAX_ORDER, type);
}

static NOINLINE void put_small(struct zone *zone, buddy_pfn_t pfn, unsigned order)
{
	enum buddy_type type = pageblock_type(zone, pfn);
	uint64_t freed = order_frames(order);

	for (; order < BUDDY_PAGEBLOCK_ORDER; order++) {
		buddy_pfn_t buddy = pfn ^ order_frames(order);
		uint32_t word = frame_word(zone->frames, buddy);

		if (word_is_free(zone, word, order)) {
			list_remove(zone, buddy, order, word_list(word));
		} else if (word == zone_word(zone, BUDDY_FRAME_GUARD, order)) {
			zone->nr_guard -= order_frames(order);
			freed += order_frames(order);
		} else {
			break;
		}
		frame_set_word(zone->frames, pfn | buddy, 0);
		pfn &= buddy;
	}
	if (order == BUDDY_PAGEBLOCK_ORDER)
		put_pageblock(zone, pfn, type);
	else if (merge_is_likely(zone, pfn, order))
		list_append(zone, pfn, order, type);
	else
		list_prepend(zone, pfn, order, type);
	stock_add(zone, type, freed);
}

void buddy_freelist_put(struct zone *zone, buddy_pfn_t pfn, unsigned order)
{
	buddy_pfn_t end = pfn + order_frames(order);

	if (order < BUDDY_PAGEBLOCK_ORDER) {
		put_small(zone, pfn, order);
		return;
	}
	/* One at a time: their types may have come to differ while the block was in use. */
	for (; pfn < end; pfn += PAGEBLOCK_FRAMES) {
		enum buddy_type type = pageblock_type(zone, pfn);

		put_pageblock(zone, pfn, type);
		stock_add(zone, type, PAGEBLOCK_FRAMES);
	}
}

static bool lies_in_free_block(const struct zone *zone, buddy_pfn_t pfn, unsigned order)
{
	uint32_t word = frame_word(zone->frames, frame_head(zone->frames, pfn));

	return word_order(word) >= order && word_is_free(zone, word, word_order(word));
}

static void cut_from_free_block(struct zone *zone, buddy_pfn_t pfn, unsigned order)
{
	buddy_pfn_t head = frame_head(zone->frames, pfn);
	uint32_t word = frame_word(zone->frames, head);

	list_remove(zone, head, word_order(word), word_list(word));
	for (unsigned size = word_order(word); size-- > order;)
		list_prepend(zone, round_down_to(pfn, size) ^ order_frames(size), size,
			     word_list(word));
	frame_set_word(zone->frames, pfn, 0);
	stock_remove(zone, word_list(word), order_frames(order));
}

bool buddy_freelist_carve(struct zone *zone, buddy_pfn_t pfn, unsigned order)
{
	if (lies_in_free_block(zone, pfn, order)) {
		cut_from_free_block(zone, pfn, order);
		return true;
	}
	/* Only whole pageblocks can be free buddies and yet apart. */
	if (order != BUDDY_MAX_ORDER || !lies_in_free_block(zone, pfn, BUDDY_PAGEBLOCK_ORDER) ||
	    !lies_in_free_block(zone, pfn + PAGEBLOCK_FRAMES, BUDDY_PAGEBLOCK_ORDER))
		return false;
	cut_from_free_block(zone, pfn, BUDDY_PAGEBLOCK_ORDER);
	cut_from_free_block(zone, pfn + PAGEBLOCK_FRAMES, BUDDY_PAGEBLOCK_ORDER);
	return true;
}

buddy_pfn_t buddy_freelist_take_run(struct zone *zone, enum buddy_type type, unsigned *nr_frames)
{
	unsigned order = freelist_smallest(zone, type, 0);
	buddy_pfn_t pfn = zone->lists[type][order].first;
	uint64_t size = order_frames(order);

	list_remove(zone, pfn, order, type);
	*nr_frames = min_u64(*nr_frames, size);
	/* The rest goes back as aligned blocks, each as large as the lowest bit of its offset. */
	for (uint64_t offset = *nr_frames; offset < size; offset += offset & -offset)
		list_prepend(zone, pfn + offset, __builtin_ctzll(offset), type);
	stock_remove(zone, type, *nr_frames);
	return pfn;
}
