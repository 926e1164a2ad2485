/* Recounts each zone from its descriptors, with the zone and all its caches held still. */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

#include "mm/alloc/freelist.h"
#include "mm/alloc/layout.h"
#include "mm/alloc/thread.h"

struct audit {
	struct zone *zone;
	char *message;
	size_t size;
	uint64_t frames[BUDDY_FRAME_OFFLINE + 1]; /* by state */
	uint64_t blocks[BUDDY_NR_TYPES][NR_ORDERS];
	uint64_t stock[NR_STOCKS];
	uint64_t dirty;
};

static bool frame_fault(struct audit *audit, buddy_pfn_t pfn, const char *fault)
{
	snprintf(audit->message, audit->size, "node %u zone %s: frame 0x%" PRIx64 " %s",
		 audit->zone->node, buddy_zone_name(audit->zone->kind), pfn, fault);
	return false;
}

static bool agrees(struct audit *audit, const char *what, uint64_t recorded, uint64_t found)
{
	if (recorded != found)
		snprintf(audit->message, audit->size,
			 "node %u zone %s: %s: %" PRIu64 " recorded, %" PRIu64 " found",
			 audit->zone->node, buddy_zone_name(audit->zone->kind), what, recorded,
			 found);
	return recorded == found;
}

static bool list_suits(const struct zone *zone, buddy_pfn_t pfn, uint32_t word)
{
	unsigned order = word_order(word);
	enum buddy_type list = word_list(word);

	if (order < BUDDY_PAGEBLOCK_ORDER)
		return type_stock(list) == type_stock(pageblock_type(zone, pfn));
	return list == pageblock_type(zone, pfn) &&
	       list == pageblock_type(zone, pfn + order_frames(order) - 1);
}

static bool check_free_block(struct audit *audit, buddy_pfn_t pfn, uint32_t word)
{
	const struct zone *zone = audit->zone;
	unsigned order = word_order(word);

	if (!word_is_free(zone, word, order) || !list_suits(zone, pfn, word))
		return frame_fault(audit, pfn, "is filed under the wrong zone or type");
	if (order < BUDDY_MAX_ORDER) {
		uint32_t other = frame_word(zone->frames, pfn ^ order_frames(order));

		if (word_is_free(zone, other, order) &&
		    types_may_merge(word_list(word), word_list(other)))
			return frame_fault(audit, pfn, "has not merged with its free buddy");
	}
	audit->blocks[word_list(word)][order]++;
	audit->stock[type_stock(word_list(word))] += order_frames(order);
	return true;
}

/* In a huge block it reads one descriptor a pageblock, so as not to fault in the others. */
static bool has_inner_head(const struct zone *zone, buddy_pfn_t pfn, unsigned order)
{
	uint64_t step = order < BUDDY_PAGEBLOCK_ORDER ? 1 : PAGEBLOCK_FRAMES;

	for (uint64_t offset = step; offset < order_frames(order); offset += step)
		if (frame_word(zone->frames, pfn + offset))
			return true;
	return false;
}

static bool check_blocks(struct audit *audit)
{
	const struct zone *zone = audit->zone;

	for (buddy_pfn_t pfn = zone_next(zone, 0); pfn < zone->end;) {
		uint32_t word = frame_word(zone->frames, pfn);
		unsigned order = word_order(word);

		if (word_state(word) < BUDDY_FRAME_FREE)
			return frame_fault(audit, pfn, "belongs to no block");
		if (!is_aligned_block(pfn, order) ||
		    zone_of(zone->buddy, pfn + order_frames(order) - 1) != zone)
			return frame_fault(audit, pfn, "heads a block that does not fit there");
		if (has_inner_head(zone, pfn, order))
			return frame_fault(audit, pfn, "heads a block that overlaps another");
		if (word_state(word) == BUDDY_FRAME_FREE && !check_free_block(audit, pfn, word))
			return false;
		if (word_state(word) == BUDDY_FRAME_ALLOCATED && word_flags(word) & BUDDY_WRITE)
			audit->dirty += order_frames(order);
		audit->frames[word_state(word)] += order_frames(order);
		pfn = zone_next_block(zone, pfn, word);
	}
	return true;
}

static bool check_list(struct audit *audit, enum buddy_type type, unsigned order)
{
	const struct zone *zone = audit->zone;
	const struct free_list *list = &zone->lists[type][order];
	uint32_t expected = zone_word(zone, BUDDY_FRAME_FREE, order) | type << WORD_LIST_SHIFT;
	uint32_t previous = NO_FRAME;
	uint64_t length = 0;

	/* A cycle would show as a wrong link back. */
	for (uint32_t pfn = list->first; pfn != NO_FRAME;
	     pfn = frame_slot(zone->frames, pfn)->next) {
		if (zone_of(zone->buddy, pfn) != zone || frame_word(zone->frames, pfn) != expected)
			return frame_fault(audit, pfn,
					   "is on a free list where it does not belong");
		if (frame_slot(zone->frames, pfn)->prev != previous)
			return frame_fault(audit, pfn, "has a broken link");
		previous = pfn;
		length++;
	}
	return agrees(audit, "last frame of a free list", list->last, previous) &&
	       agrees(audit, "length of a free list", list->nr_blocks, length) &&
	       agrees(audit, "free blocks of one list", length, audit->blocks[type][order]) &&
	       agrees(audit, "whether a list has blocks", zone->orders[type] >> order & 1,
		      !!length);
}

static bool check_lists(struct audit *audit)
{
	for (unsigned type = 0; type < BUDDY_NR_TYPES; type++)
		for (unsigned order = 0; order < NR_ORDERS; order++)
			if (!check_list(audit, type, order))
				return false;
	for (unsigned stock = 0; stock < NR_STOCKS; stock++)
		if (!agrees(audit, "free frames", audit->zone->free[stock], audit->stock[stock]))
			return false;
	return true;
}

static bool check_pageblocks(struct audit *audit)
{
	const struct zone *zone = audit->zone;
	uint64_t found[BUDDY_NR_TYPES] = { 0 };

	for (buddy_pfn_t pfn = zone_next(zone, 0); pfn < zone->end;
	     pfn = zone_next_pageblock(zone, pfn)) {
		enum buddy_type type = pageblock_type(zone, pfn);
		bool cma = in_cma_area(zone->buddy, pfn);

		if (type >= BUDDY_NR_TYPES ||
		    (type != BUDDY_TYPE_ISOLATE && cma != (type == BUDDY_TYPE_CMA)))
			return frame_fault(audit, pfn, "is in a pageblock of an impossible type");
		found[type]++;
	}
	for (unsigned type = 0; type < BUDDY_NR_TYPES; type++)
		if (!agrees(audit, "pageblocks of one type", zone->nr_pageblocks[type],
			    found[type]))
			return false;
	return true;
}

static bool check_cache(struct audit *audit, const struct cache *cache)
{
	const struct zone *zone = audit->zone;
	uint64_t found = 0;

	for (unsigned type = 0; type < NR_ORDINARY_TYPES; type++) {
		const struct ring *ring = &cache->rings[type];

		for (uint8_t i = ring->cold; i != ring->hot; i++, found++)
			if (zone_of(zone->buddy, ring->pfns[i]) != zone ||
			    word_state(frame_word(zone->frames, ring->pfns[i])) !=
				    BUDDY_FRAME_CACHED)
				return frame_fault(audit, ring->pfns[i],
						   "is in a cache where it does not belong");
	}
	return agrees(audit, "frames in a cache", cache->nr_frames, found);
}

static bool check_totals(struct audit *audit)
{
	const struct zone *zone = audit->zone;
	uint64_t cached = 0, online = 0;

	for (struct thread *thread = zone->buddy->threads; thread; thread = thread->next) {
		const struct cache *cache = thread->caches[zone->index];

		if (cache && !check_cache(audit, cache))
			return false;
		cached += cache ? cache->nr_frames : 0;
	}
	for (unsigned state = 0; state < BUDDY_FRAME_OFFLINE; state++)
		online += audit->frames[state];
	return agrees(audit, "cached frames", cached, audit->frames[BUDDY_FRAME_CACHED]) &&
	       agrees(audit, "allocated frames",
		      zone->counts[BUDDY_COUNT_ALLOCATED] - zone->counts[BUDDY_COUNT_FREED],
		      audit->frames[BUDDY_FRAME_ALLOCATED]) &&
	       agrees(audit, "dirty frames", zone->counts[BUDDY_COUNT_DIRTY], audit->dirty) &&
	       agrees(audit, "guard frames", zone->nr_guard, audit->frames[BUDDY_FRAME_GUARD]) &&
	       agrees(audit, "bad frames", zone->nr_bad, audit->frames[BUDDY_FRAME_BAD]) &&
	       agrees(audit, "offline frames", zone->nr_offline,
		      audit->frames[BUDDY_FRAME_OFFLINE]) &&
	       agrees(audit, "managed frames", zone->managed, online) &&
	       (!zone->full_in || agrees(audit, "whether it is full", true, zone_is_full(zone)));
}

static bool check_zone(struct audit *audit)
{
	struct zone *zone = audit->zone;
	struct buddy *buddy = zone->buddy;
	bool sound;

	pthread_mutex_lock(&buddy->threads_lock);
	for (struct thread *thread = buddy->threads; thread; thread = thread->next) {
		if (thread->caches[zone->index]) {
			cache_lock(thread->caches[zone->index]);
			buddy_cache_fold(thread->caches[zone->index]);
		}
	}
	zone_lock(zone);
	sound = check_pageblocks(audit) && check_blocks(audit) && check_lists(audit) &&
		check_totals(audit);
	zone_unlock(zone);
	for (struct thread *thread = buddy->threads; thread; thread = thread->next)
		if (thread->caches[zone->index])
			cache_unlock(thread->caches[zone->index]);
	pthread_mutex_unlock(&buddy->threads_lock);
	return sound;
}

int buddy_check(struct buddy *buddy, char *message, size_t size)
{
	if (size)
		message[0] = '\0';
	for (unsigned i = 0; i < buddy->nr_zones; i++) {
		struct audit audit = { .zone = &buddy->zones[i], .message = message, .size = size };

		if (!check_zone(&audit))
			return -EUCLEAN;
	}
	return 0;
}
