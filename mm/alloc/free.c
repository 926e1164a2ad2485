/* Dropping a reference, and freeing the block with the last. */
#include <errno.h>

#include "mm/alloc/counts.h"
#include "mm/alloc/debug.h"
#include "mm/alloc/freelist.h"
#include "mm/alloc/layout.h"
#include "mm/alloc/thread.h"
#include "mm/alloc/trace.h"

static ALWAYS_INLINE void put_in_zone(struct zone *zone, buddy_pfn_t pfn, unsigned order,
				      unsigned block_flags)
{
	zone_lock(zone);
	count_free(zone->counts, order, block_flags);
	buddy_freelist_put(zone, pfn, order);
	zone_unlock(zone);
}

/*
 * The ring for a frame, or a type that is not ordinary if it must go straight to the zone.
 * Isolation labels a pageblock and then drains, so asking under the cache's lock leaves no gap.
 */
static inline enum buddy_type ring_for(const struct zone *zone, buddy_pfn_t pfn)
{
	enum buddy_type type = pageblock_type(zone, pfn);

	return unlikely(type == BUDDY_TYPE_CMA) ? BUDDY_TYPE_MOVABLE : type;
}

static bool put_in_cache(struct zone *zone, buddy_pfn_t pfn, unsigned block_flags, bool cold)
{
	struct cache *cache = thread_cache(zone);
	enum buddy_type type;

	if (!cache)
		return false;
	cache_lock(cache);
	type = ring_for(zone, pfn);
	if (type_is_ordinary(type)) {
		frame_set_word(zone->frames, pfn, zone_word(zone, BUDDY_FRAME_CACHED, 0));
		cache_push(cache, type, pfn, cold);
		count_free(cache->deltas, 0, block_flags);
		if (cache->nr_frames > zone->cache_high)
			buddy_cache_drain(cache, type, zone->batch);
		cache_fold_if_due(cache);
	}
	cache_unlock(cache);
	return type_is_ordinary(type);
}

/* As frame_compound_head(), but takes the zone's lock, and only for a tail. */
static buddy_pfn_t compound_head(struct zone *zone, buddy_pfn_t pfn)
{
	if (likely(frame_word(zone->frames, pfn)))
		return pfn;
	zone_lock(zone);
	pfn = frame_compound_head(zone->frames, pfn);
	zone_unlock(zone);
	return pfn;
}

static NOINLINE int free_general(struct buddy *buddy, buddy_pfn_t pfn, unsigned order,
				 unsigned flags)
{
	struct zone *zone = zone_of(buddy, pfn);
	uint32_t word;

	if (zone)
		pfn = compound_head(zone, pfn);
	do {
		word = zone ? frame_word(zone->frames, pfn) : 0;
		if (!word_is_referenced(word) || word_order(word) != order) {
			buddy_debug_bad_free(buddy, pfn, order);
			return -EINVAL;
		}
	} while (!frame_replace_word(zone->frames, pfn, word, word - WORD_ONE_REF));
	if (word_refs(word) > 1)
		return 0;
	if (tunable(buddy, TUNABLE_POISON))
		buddy_poison_block(buddy, pfn, order);
	trace_block(zone, BUDDY_EVENT_FREE, pfn, order, 0);
	if (order || !put_in_cache(zone, pfn, word_flags(word), flags & BUDDY_COLD))
		put_in_zone(zone, pfn, order, word_flags(word));
	return 0;
}

/* Whether a block has this order and one reference, and is not dirty. */
static inline bool word_is_plain(uint32_t word, unsigned order)
{
	uint32_t ignored = WORD_FLAGS_MASK & ~(BUDDY_WRITE >> WORD_FLAGS_SHIFT);

	return (word & ~ignored) == make_word(BUDDY_FRAME_ALLOCATED, order, 1);
}

static NOINLINE int free_block(struct buddy *buddy, buddy_pfn_t pfn, unsigned order,
			       struct zone *zone)
{
	uint32_t word = frame_word(buddy->frames, pfn);

	if (unlikely(order > BUDDY_MAX_ORDER || !word_is_plain(word, order) ||
		     !frame_replace_word(buddy->frames, pfn, word, word - WORD_ONE_REF)))
		return free_general(buddy, pfn, order, 0);
	put_in_zone(zone, pfn, order, 0);
	return 0;
}

/* The shortcut for the last reference to a plain block; all else goes to free_general(). */
int buddy_free(struct buddy *buddy, buddy_pfn_t pfn, unsigned order, unsigned flags)
{
	struct zone *zone = whole_pageblock_zone(buddy, pfn);
	enum buddy_type type;
	struct cache *cache;
	uint32_t word;

	if (unlikely(!zone || flags & BUDDY_COLD || peek(buddy->watched)))
		return free_general(buddy, pfn, order, flags);
	if (order)
		return free_block(buddy, pfn, order, zone);
	cache = thread_recent_cache(buddy, zone);
	word = frame_word(buddy->frames, pfn);
	if (unlikely(!cache || !word_is_plain(word, 0) || !cache_try_lock(cache)))
		return free_general(buddy, pfn, 0, 0);
	type = ring_for(zone, pfn);
	if (unlikely(!type_is_ordinary(type) || cache->nr_frames >= zone->cache_high ||
		     cache->deltas[BUDDY_COUNT_FREED] >= COUNT_THRESHOLD ||
		     !frame_replace_word(buddy->frames, pfn, word,
					 zone_word(zone, BUDDY_FRAME_CACHED, 0)))) {
		cache_unlock(cache);
		return free_general(buddy, pfn, 0, 0);
	}
	cache_push(cache, type, pfn, false);
	count_free(cache->deltas, 0, 0);
	cache_unlock(cache);
	return 0;
}

int buddy_get(struct buddy *buddy, buddy_pfn_t pfn)
{
	struct zone *zone = zone_of(buddy, pfn);
	uint32_t word;

	if (!zone)
		return -EINVAL;
	pfn = compound_head(zone, pfn);
	do {
		word = frame_word(zone->frames, pfn);
		if (!word_is_referenced(word))
			return -EINVAL;
		if (word_refs(word) == WORD_MAX_REFS)
			return -EOVERFLOW;
	} while (!frame_replace_word(zone->frames, pfn, word, word + WORD_ONE_REF));
	return 0;
}
