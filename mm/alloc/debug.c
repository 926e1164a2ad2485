#include "mm/alloc/debug.h"

#include "mm/alloc/counts.h"
#include "mm/alloc/freelist.h"
#include "mm/alloc/layout.h"
#include "mm/alloc/thread.h"
#include "mm/alloc/warn.h"

static bool retire_referenced(struct zone *zone, buddy_pfn_t pfn)
{
	buddy_pfn_t head = frame_head(zone->frames, pfn);
	uint32_t word;

	do {
		word = frame_word(zone->frames, head);
		if (!word_is_referenced(word))
			return false;
	} while (!frame_replace_word(zone->frames, head, word,
				     zone_word(zone, BUDDY_FRAME_BAD, word_order(word))));
	count_free(zone->counts, word_order(word), word_flags(word));
	zone->nr_bad += order_frames(word_order(word));
	return true;
}

static bool retire_free(struct zone *zone, buddy_pfn_t pfn, unsigned order)
{
	if (!is_aligned_block(pfn, order) || !buddy_freelist_carve(zone, pfn, order))
		return false;
	frame_set_word(zone->frames, pfn, zone_word(zone, BUDDY_FRAME_BAD, order));
	zone->nr_bad += order_frames(order);
	return true;
}

void buddy_debug_retire(struct zone *zone, buddy_pfn_t pfn, unsigned order)
{
	buddy_threads_drain_zone(zone);
	zone_lock(zone);
	if (!retire_referenced(zone, pfn) && !retire_free(zone, pfn, order))
		retire_free(zone, pfn, 0);
	zone_unlock(zone);
}

static const char *diagnose(const struct buddy_frame_info *info, buddy_pfn_t pfn)
{
	switch (info->state) {
	case BUDDY_FRAME_FREE:
	case BUDDY_FRAME_CACHED:
		return "double free";
	case BUDDY_FRAME_ALLOCATED:
		return info->head == pfn ? "free with the wrong order" : "free of a tail frame";
	default:
		return "free of a frame that is not allocated";
	}
}

void buddy_debug_bad_free(struct buddy *buddy, buddy_pfn_t pfn, unsigned order)
{
	struct zone *zone = zone_of(buddy, pfn);
	struct buddy_frame_info info;

	buddy_frame_info(buddy, pfn, &info);
	if (zone)
		buddy_debug_retire(zone, pfn, order);
	buddy_warn_bad_frame(buddy, diagnose(&info, pfn), pfn, order, &info);
}
