/*
 * The buddy system proper: lists, splitting and merging. All of it runs under the zone's lock.
 *
 * The list helpers leave zone->free alone. It is adjusted once for each operation, so that a
 * watermark check never sees the dip between taking a large block and filing its halves.
 */
#ifndef MM_ALLOC_FREELIST_H
#define MM_ALLOC_FREELIST_H

#include "mm/alloc/internal.h"
#include "mm/alloc/zonelist.h"

void buddy_freelist_init(struct zone *zone);
/* Frees a block that is on no list, merging it as far as it goes. */
void buddy_freelist_put(struct zone *zone, buddy_pfn_t pfn, unsigned order);
/* Takes exactly this block if all of it is free. The caller gives it its word. */
bool buddy_freelist_carve(struct zone *zone, buddy_pfn_t pfn, unsigned order);
/*
 * Takes the first frames of the smallest block of a type, at most *nr_frames, and says how many.
 * The lists end up as if the frames had been split off one by one.
 */
buddy_pfn_t buddy_freelist_take_run(struct zone *zone, enum buddy_type type, unsigned *nr_frames);

static inline void stock_add(struct zone *zone, enum buddy_type type, uint64_t nr_frames)
{
	add_locked(zone->free[type_stock(type)], (int64_t)nr_frames);
	if (unlikely(zone->full_in) && !zone_is_full(zone))
		buddy_zonelists_reopen(zone);
}

static inline void stock_remove(struct zone *zone, enum buddy_type type, uint64_t nr_frames)
{
	add_locked(zone->free[type_stock(type)], -(int64_t)nr_frames);
}

/* Changes a pageblock's type, and moves none of its frames. */
static inline void pageblock_label(struct zone *zone, buddy_pfn_t pfn, enum buddy_type type)
{
	zone->nr_pageblocks[pageblock_type(zone, pfn)]--;
	zone->nr_pageblocks[type]++;
	publish(zone->pageblock_types[pfn / PAGEBLOCK_FRAMES - zone->first_pageblock], type);
}

static inline bool types_may_merge(enum buddy_type a, enum buddy_type b)
{
	return type_stock(a) == type_stock(b);
}

/* The word of a block that is not allocated. */
static inline uint32_t zone_word(const struct zone *zone, enum buddy_state state, unsigned order)
{
	return make_word(state, order, zone->index);
}

/* Whether this is the word of a free block of this zone and order, on whichever list. */
static inline bool word_is_free(const struct zone *zone, uint32_t word, unsigned order)
{
	return (word & ~WORD_LIST_MASK) == zone_word(zone, BUDDY_FRAME_FREE, order);
}

static ALWAYS_INLINE void list_insert(struct zone *zone, buddy_pfn_t pfn, unsigned order,
				      enum buddy_type type, uint32_t prev, uint32_t next)
{
	struct free_list *list = &zone->lists[type][order];
	struct frames frames = zone->frames;
	union slot *slot = frame_slot(frames, pfn);

	slot->prev = prev;
	slot->next = next;
	if (prev == NO_FRAME)
		list->first = pfn;
	else
		frame_slot(frames, prev)->next = pfn;
	if (next == NO_FRAME)
		list->last = pfn;
	else
		frame_slot(frames, next)->prev = pfn;
	list->nr_blocks++;
	zone->orders[type] |= 1U << order;
	frame_set_word(frames, pfn,
		       zone_word(zone, BUDDY_FRAME_FREE, order) | type << WORD_LIST_SHIFT);
}

static ALWAYS_INLINE void list_prepend(struct zone *zone, buddy_pfn_t pfn, unsigned order,
				       enum buddy_type type)
{
	list_insert(zone, pfn, order, type, NO_FRAME, zone->lists[type][order].first);
}

static ALWAYS_INLINE void list_append(struct zone *zone, buddy_pfn_t pfn, unsigned order,
				      enum buddy_type type)
{
	list_insert(zone, pfn, order, type, zone->lists[type][order].last, NO_FRAME);
}

/* The caller gives the block its new word. */
static ALWAYS_INLINE void list_remove(struct zone *zone, buddy_pfn_t pfn, unsigned order,
				      enum buddy_type type)
{
	struct free_list *list = &zone->lists[type][order];
	struct frames frames = zone->frames;
	const union slot *slot = frame_slot(frames, pfn);
	uint32_t prev = slot->prev, next = slot->next;

	if (prev == NO_FRAME)
		list->first = next;
	else
		frame_slot(frames, prev)->next = next;
	if (next == NO_FRAME)
		list->last = prev;
	else
		frame_slot(frames, next)->prev = prev;
	if (!--list->nr_blocks)
		zone->orders[type] &= ~(1U << order);
}

static inline bool freelist_has(const struct zone *zone, enum buddy_type type, unsigned order)
{
	return zone->orders[type] >> order;
}

static inline unsigned freelist_smallest(const struct zone *zone, enum buddy_type type,
					 unsigned order)
{
	return order + __builtin_ctz(zone->orders[type] >> order);
}

/*
 * Takes the low end of the smallest block that fits, which must exist. Upper halves below
 * guard_order become guards. The caller gives the block its word.
 */
static ALWAYS_INLINE buddy_pfn_t freelist_take(struct zone *zone, enum buddy_type type,
					       unsigned order, unsigned guard_order)
{
	unsigned size = freelist_smallest(zone, type, order);
	buddy_pfn_t pfn = zone->lists[type][size].first;
	uint64_t taken = order_frames(order);

	list_remove(zone, pfn, size, type);
	while (size-- > order) {
		buddy_pfn_t half = pfn + order_frames(size);

		if (size < guard_order) {
			frame_set_word(zone->frames, half,
				       zone_word(zone, BUDDY_FRAME_GUARD, size));
			zone->nr_guard += order_frames(size);
			taken += order_frames(size);
		} else {
			/* The list is empty, or the block would have come from it. */
			list_insert(zone, half, size, type, NO_FRAME, NO_FRAME);
		}
	}
	stock_remove(zone, type, taken);
	return pfn;
}

#endif
