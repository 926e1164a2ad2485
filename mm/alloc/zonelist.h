/*
 * Zonelists: the order in which each node tries zones, and a cache of which zones are full.
 *
 * A zone is full when its free frames are down to the low mark, which turns away every request
 * without `high` in the fast path. It is marked and unmarked under its lock, so a mark is never
 * stale for longer than a race.
 */
#ifndef MM_ALLOC_ZONELIST_H
#define MM_ALLOC_ZONELIST_H

#include "mm/alloc/internal.h"

int buddy_zonelists_build(struct buddy *buddy, const struct buddy_config *config);
/* Makes a node's zonelist skip the zone, if it is full. */
void buddy_zonelist_note_full(struct zone *zone, unsigned node);
/* Under the zone's lock: no zonelist skips it any more. */
void buddy_zonelists_reopen(struct zone *zone);

static inline bool zone_is_full(const struct zone *zone)
{
	return zone_free(zone) <= peek(zone->marks[BUDDY_MARK_LOW]);
}

/* The first position from this one on whose zone is not known to be full; may be past the end. */
static inline unsigned zonelist_skip_full(const struct node *node, unsigned position)
{
	for (; position < MAX_ZONES; position = (position | 63) + 1) {
		uint64_t open = ~peek(node->full[position / 64]) >> position % 64;

		if (open)
			return position + __builtin_ctzll(open);
	}
	return position;
}

#endif
