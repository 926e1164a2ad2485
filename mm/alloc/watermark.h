/* Watermarks: how many free frames a zone keeps back, and from whom. */
#ifndef MM_ALLOC_WATERMARK_H
#define MM_ALLOC_WATERMARK_H

#include "mm/alloc/internal.h"

/* Under the settings lock: derives marks and protection from the tunables and the zones' sizes. */
void buddy_watermarks_update(struct buddy *buddy);
/* Under the zone's lock: a pageblock has been mixed. */
void buddy_watermark_boost(struct zone *zone);

static inline bool flags_are_atomic(unsigned flags)
{
	return (flags & (BUDDY_HIGH | BUDDY_WAIT)) == BUDDY_HIGH;
}

static inline bool may_use_highatomic(unsigned flags, unsigned order)
{
	return flags_are_atomic(flags) && order;
}

static inline int64_t zone_boosted_mark(const struct zone *zone, enum buddy_mark mark)
{
	return peek(zone->marks[mark]) + peek(zone->boost);
}

/* Whether enough is free. Whether a large enough block exists is found out under the lock. */
static inline bool watermark_ok(const struct zone *zone, int64_t mark, unsigned flags,
				unsigned order, enum buddy_zone highest)
{
	int64_t usable = peek(zone->free[STOCK_ORDINARY]);

	if (flags & BUDDY_MOVABLE)
		usable += peek(zone->free[STOCK_CMA]);
	if (may_use_highatomic(flags, order))
		usable += peek(zone->free[STOCK_HIGHATOMIC]);
	if (flags & BUDDY_HIGH)
		mark -= mark / 2;
	if (flags_are_atomic(flags))
		mark -= mark / 4;
	return usable - (int64_t)(order_frames(order) - 1) > mark + peek(zone->protection[highest]);
}

#endif
