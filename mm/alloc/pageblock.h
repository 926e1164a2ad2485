/* Moving frames between migrate types, by theft or for HighAtomic. All under the zone's lock. */
#ifndef MM_ALLOC_PAGEBLOCK_H
#define MM_ALLOC_PAGEBLOCK_H

#include "mm/alloc/freelist.h"

/* Gives the pageblock of a managed frame another type, and its free frames with it. */
void buddy_pageblock_convert(struct zone *zone, buddy_pfn_t pfn, enum buddy_type type);
/* Moves a block of at least this order to the type's lists from those of another, if it can. */
bool buddy_pageblock_steal(struct zone *zone, enum buddy_type type, unsigned order, bool may_mix);
/* Adds the pageblock of an atomic request's block to the reserve, if that has room. */
void buddy_highatomic_reserve(struct zone *zone, buddy_pfn_t pfn);
/* Hands the whole reserve to an ordinary type. */
void buddy_highatomic_release(struct zone *zone, enum buddy_type type);

/* Finds lists with a block for a request of this type, stealing if it must. */
static inline bool find_source(struct zone *zone, enum buddy_type type, unsigned order,
			       bool may_mix, enum buddy_type *source)
{
	*source = type;
	if (freelist_has(zone, type, order))
		return true;
	if (type == BUDDY_TYPE_MOVABLE && freelist_has(zone, BUDDY_TYPE_CMA, order)) {
		*source = BUDDY_TYPE_CMA;
		return true;
	}
	return buddy_pageblock_steal(zone, type, order, may_mix);
}

#endif
