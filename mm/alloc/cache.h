/*
 * Per-thread frame caches, like Linux's per-CPU page lists. A cache has one thread's single frames
 * from one zone, and what that thread has yet to add to the zone's counts.
 *
 * The lock is a flag, because only a drain, a report or a check ever meets the owner there: taking
 * it costs one atomic instruction and releasing it none. The frames are in rings rather than linked
 * through their descriptors, since those of different threads' frames can share a cache line.
 */
#ifndef MM_ALLOC_CACHE_H
#define MM_ALLOC_CACHE_H

#include "mm/alloc/internal.h"

/* The zone hears of a thread's allocations or frees when there have been this many. */
#define COUNT_THRESHOLD 4096

/* Its indices wrap by themselves, and cache_high keeps it from filling. */
struct ring {
	uint8_t cold; /* the coldest frame */
	uint8_t hot;  /* past the hottest */
	uint32_t pfns[UINT8_MAX + 1];
};

struct cache {
	_Alignas(CACHE_LINE) bool busy;
	unsigned nr_frames;
	struct zone *zone;
	int64_t deltas[BUDDY_NR_COUNTS];
	struct ring rings[NR_ORDINARY_TYPES];
};

/* Takes the lock of a cache that was found busy. */
void buddy_cache_wait(struct cache *cache);

/* Refilling, draining and folding counts run under the cache's lock, and take the zone's. */

/* Fetches up to a batch for a ring that is empty. Returns whether it got any. */
bool buddy_cache_refill(struct cache *cache, enum buddy_type type, bool may_mix);
/* Returns the coldest frames to the zone, starting with the ring of this type. */
void buddy_cache_drain(struct cache *cache, enum buddy_type type, unsigned nr_frames);
/* Adds the deltas to the zone's counts. */
void buddy_cache_fold(struct cache *cache);

static inline bool cache_try_lock(struct cache *cache)
{
	return !__atomic_exchange_n(&cache->busy, true, __ATOMIC_ACQUIRE);
}

static inline void cache_lock(struct cache *cache)
{
	if (unlikely(!cache_try_lock(cache)))
		buddy_cache_wait(cache);
}

static inline void cache_unlock(struct cache *cache)
{
	__atomic_store_n(&cache->busy, false, __ATOMIC_RELEASE);
}

static inline bool ring_is_empty(const struct ring *ring)
{
	return ring->cold == ring->hot;
}

static inline buddy_pfn_t cache_pop(struct cache *cache, enum buddy_type type, bool cold)
{
	struct ring *ring = &cache->rings[type];

	cache->nr_frames--;
	return cold ? ring->pfns[ring->cold++] : ring->pfns[--ring->hot];
}

static inline void cache_push(struct cache *cache, enum buddy_type type, buddy_pfn_t pfn, bool cold)
{
	struct ring *ring = &cache->rings[type];

	cache->nr_frames++;
	if (cold)
		ring->pfns[--ring->cold] = pfn;
	else
		ring->pfns[ring->hot++] = pfn;
}

/* Requests are steered by the dirty count, so that may lag by no more than a batch. */
static inline void cache_fold_if_due(struct cache *cache)
{
	int64_t dirty = cache->deltas[BUDDY_COUNT_DIRTY], batch = cache->zone->batch;

	if (unlikely(cache->deltas[BUDDY_COUNT_ALLOCATED] >= COUNT_THRESHOLD ||
		     cache->deltas[BUDDY_COUNT_FREED] >= COUNT_THRESHOLD || dirty >= batch ||
		     dirty <= -batch))
		buddy_cache_fold(cache);
}

#endif
