/*
 * Helpers that count an allocated or freed block, in a zone's counts or in a cache's deltas. The
 * caller has the lock of that zone or cache.
 */
#ifndef MM_ALLOC_COUNTS_H
#define MM_ALLOC_COUNTS_H

#include "mm/alloc/internal.h"

static inline void count_alloc(int64_t counts[BUDDY_NR_COUNTS], unsigned order, unsigned flags)
{
	counts[BUDDY_COUNT_ALLOCATED] += (int64_t)order_frames(order);
	if (flags & BUDDY_WRITE)
		add_locked(counts[BUDDY_COUNT_DIRTY], (int64_t)order_frames(order));
}

static inline void count_free(int64_t counts[BUDDY_NR_COUNTS], unsigned order, unsigned flags)
{
	counts[BUDDY_COUNT_FREED] += (int64_t)order_frames(order);
	if (flags & BUDDY_WRITE)
		add_locked(counts[BUDDY_COUNT_DIRTY], -(int64_t)order_frames(order));
}

static inline void count_placement(int64_t counts[BUDDY_NR_COUNTS], bool hit, bool local)
{
	if (likely(hit))
		counts[BUDDY_COUNT_HIT]++;
	else
		counts[BUDDY_COUNT_MISS]++;
	if (likely(local))
		counts[BUDDY_COUNT_LOCAL]++;
	else
		counts[BUDDY_COUNT_OTHER]++;
}

#endif
