/* Operations on a block that the caller names. */
#include <errno.h>

#include "mm/alloc/counts.h"
#include "mm/alloc/debug.h"
#include "mm/alloc/freelist.h"
#include "mm/alloc/layout.h"
#include "mm/alloc/request.h"
#include "mm/alloc/trace.h"

int buddy_take(struct buddy *buddy, const struct buddy_request *request, buddy_pfn_t pfn)
{
	unsigned order = request->order, flags = request->flags & (TYPE_FLAGS | BUDDY_COMP);
	struct zone *zone = zone_of(buddy, pfn);
	bool taken;

	if (!is_aligned_block(pfn, order) || buddy_flags_conflict(flags))
		return -EINVAL;
	if (!zone)
		return -EBUSY;
	zone_lock(zone);
	taken = buddy_freelist_carve(zone, pfn, order);
	if (taken) {
		frame_hand_out(zone->frames, pfn, order, flags, request->owner);
		count_alloc(zone->counts, order, flags);
	}
	zone_unlock(zone);
	if (!taken || !block_is_sound(buddy, pfn, order))
		return -EBUSY;
	trace_block(zone, BUDDY_EVENT_ALLOC, pfn, order, flags);
	return 0;
}

static int split_locked(struct zone *zone, buddy_pfn_t pfn)
{
	buddy_pfn_t head = frame_compound_head(zone->frames, pfn);
	uint32_t word = frame_word(zone->frames, head);
	uint64_t owner;

	if (!word_is_referenced(word))
		return -EINVAL;
	/* Without its reference, the block can gain no other while it is cut up. */
	if (word_refs(word) > 1 ||
	    !frame_replace_word(zone->frames, head, word, word - WORD_ONE_REF))
		return -EBUSY;
	owner = peek(frame_slot(zone->frames, head)->owner);
	for (uint64_t i = 0; i < order_frames(word_order(word)); i++)
		frame_hand_out(zone->frames, head + i, 0, word_flags(word) & ~BUDDY_COMP,
			       owner + i);
	return 0;
}

int buddy_split(struct buddy *buddy, buddy_pfn_t pfn)
{
	struct zone *zone = zone_of(buddy, pfn);
	int error;

	if (!zone)
		return -EINVAL;
	zone_lock(zone);
	error = split_locked(zone, pfn);
	zone_unlock(zone);
	return error;
}

void buddy_set_owner(struct buddy *buddy, buddy_pfn_t pfn, uint64_t owner)
{
	struct zone *zone = zone_of(buddy, pfn);

	if (!zone)
		return;
	/* The lock keeps the slot from turning into list links. */
	zone_lock(zone);
	pfn = frame_compound_head(zone->frames, pfn);
	if (word_is_referenced(frame_word(zone->frames, pfn)))
		publish(frame_slot(zone->frames, pfn)->owner, owner);
	zone_unlock(zone);
}

static void describe_block(struct zone *zone, buddy_pfn_t pfn, struct buddy_frame_info *info)
{
	uint32_t word;

	zone_lock(zone);
	info->head = frame_head(zone->frames, pfn);
	word = frame_word(zone->frames, info->head);
	info->state = word_state(word);
	info->order = word_order(word);
	if (word_is_referenced(word)) {
		info->flags = word_flags(word);
		info->refs = word_refs(word);
		info->owner = peek(frame_slot(zone->frames, info->head)->owner);
	} else if (info->state == BUDDY_FRAME_ALLOCATED) {
		/* Being freed: like a cached frame, it has no owner and is on no list. */
		info->state = BUDDY_FRAME_CACHED;
	}
	zone_unlock(zone);
}

void buddy_frame_info(struct buddy *buddy, buddy_pfn_t pfn, struct buddy_frame_info *info)
{
	struct zone *zone = zone_of(buddy, pfn);

	*info = (struct buddy_frame_info){ .state = BUDDY_FRAME_HOLE, .head = pfn };
	if (zone) {
		describe_block(zone, pfn, info);
	} else {
		const struct extent *extent = buddy_layout_extent(buddy, pfn);

		if (!extent)
			return;
		info->state = BUDDY_FRAME_RESERVED;
		zone = extent_zone(buddy, extent);
	}
	info->node = zone->node;
	info->zone = zone->kind;
	info->pageblock_type = pageblock_type(zone, pfn);
}
