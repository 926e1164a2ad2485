#include "mm/alloc/cache.h"

#include <sched.h>

#include "mm/alloc/pageblock.h"

#define WAIT_YIELDS 16
#define WAIT_SLEEP_NS 50000

/* The lock is usually about to be released, but a check keeps it for a whole zone. */
void buddy_cache_wait(struct cache *cache)
{
	for (unsigned tries = 0; !cache_try_lock(cache); tries++) {
		if (tries < WAIT_YIELDS)
			sched_yield();
		else
			nanosleep(&(struct timespec){ .tv_nsec = WAIT_SLEEP_NS }, NULL);
	}
}

/* Each goes behind the one before, so that they are handed out in ascending order. */
static void add_run(struct cache *cache, enum buddy_type type, buddy_pfn_t pfn, unsigned nr_frames)
{
	struct frames frames = cache->zone->frames;
	uint32_t word = zone_word(cache->zone, BUDDY_FRAME_CACHED, 0);
	struct ring *ring = &cache->rings[type];
	uint8_t cold = ring->cold;

	for (buddy_pfn_t end = pfn + nr_frames; pfn < end; pfn++) {
		frame_set_word(frames, pfn, word);
		ring->pfns[--cold] = pfn;
	}
	ring->cold = cold;
	cache->nr_frames += nr_frames;
}

bool buddy_cache_refill(struct cache *cache, enum buddy_type type, bool may_mix)
{
	struct zone *zone = cache->zone;
	unsigned guard_order = tunable(zone->buddy, TUNABLE_GUARD_ORDER);
	unsigned wanted = zone->batch;
	enum buddy_type source;

	zone_lock(zone);
	while (wanted && find_source(zone, type, 0, may_mix, &source)) {
		unsigned run = guard_order ? 1 : wanted;
		buddy_pfn_t pfn = guard_order ? freelist_take(zone, source, 0, guard_order)
					      : buddy_freelist_take_run(zone, source, &run);

		add_run(cache, type, pfn, run);
		wanted -= run;
	}
	zone_unlock(zone);
	return wanted < zone->batch;
}

/* Frees neighbouring frames as whole blocks, which spares the lists most of the merging. */
static void put_run(struct zone *zone, buddy_pfn_t start, buddy_pfn_t end)
{
	struct frames frames = zone->frames;

	for (buddy_pfn_t pfn = start; pfn < end; pfn++)
		frame_set_word(frames, pfn, 0);
	while (start < end) {
		unsigned order = largest_order(start, end);

		buddy_freelist_put(zone, start, order);
		start += order_frames(order);
	}
}

static unsigned drain_ring(struct zone *zone, struct ring *ring, unsigned most)
{
	unsigned nr_frames = min_u64(most, (uint8_t)(ring->hot - ring->cold));
	buddy_pfn_t start = 0, end = 0;
	uint8_t cold = ring->cold;

	for (unsigned i = 0; i < nr_frames; i++) {
		buddy_pfn_t pfn = ring->pfns[cold++];

		if (pfn == end) {
			end++;
		} else if (pfn + 1 == start) {
			start--;
		} else {
			put_run(zone, start, end);
			start = pfn;
			end = pfn + 1;
		}
	}
	put_run(zone, start, end);
	ring->cold = cold;
	return nr_frames;
}

void buddy_cache_drain(struct cache *cache, enum buddy_type type, unsigned nr_frames)
{
	if (!nr_frames)
		return;
	cache->nr_frames -= nr_frames;
	zone_lock(cache->zone);
	for (; nr_frames; type = (type + 1) % NR_ORDINARY_TYPES)
		nr_frames -= drain_ring(cache->zone, &cache->rings[type], nr_frames);
	zone_unlock(cache->zone);
}

void buddy_cache_fold(struct cache *cache)
{
	zone_lock(cache->zone);
	for (unsigned i = 0; i < BUDDY_NR_COUNTS; i++) {
		if (cache->deltas[i])
			add_shared(cache->zone->counts[i], cache->deltas[i]);
		cache->deltas[i] = 0;
	}
	zone_unlock(cache->zone);
}
