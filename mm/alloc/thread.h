/*
 * A thread's state in one allocator instance. It is on a list of the thread's and on one of the
 * instance's.
 *
 * The thread owns the state. An instance that is destroyed first takes the caches away and clears
 * its `buddy` field, and the thread frees what is left when it next searches its list, or exits.
 */
#ifndef MM_ALLOC_THREAD_H
#define MM_ALLOC_THREAD_H

#include "mm/alloc/cache.h"

struct thread {
	struct buddy *buddy;     /* atomic */
	struct thread *next;     /* of the same instance */
	struct thread *next_own; /* of the same thread */
	unsigned number;
	/* The last cache used. Unlike caches[], it can be loaded before the zone is known. */
	const struct zone *recent_zone;
	struct cache *recent_cache;
	/* By zone, made on first use. The thread itself reads them without the threads lock. */
	struct cache *caches[];
};

/* The calling thread's states, the last used first. */
extern __thread struct thread *buddy_own_threads __attribute__((tls_model("initial-exec")));

/* The calling thread's cache for a zone. NULL if there is no memory for one. */
struct cache *buddy_thread_find_cache(struct zone *zone);
/* Empties every thread's cache of one zone. */
void buddy_threads_drain_zone(struct zone *zone);
/* For an instance that is being destroyed: frees its caches, without draining them. */
void buddy_threads_disown(struct buddy *buddy);

/* NULL unless the thread used this instance last, and has a cache for the zone already. */
static inline struct cache *thread_recent_cache(const struct buddy *buddy, const struct zone *zone)
{
	struct thread *thread = buddy_own_threads;

	if (unlikely(!thread || peek(thread->buddy) != buddy))
		return NULL;
	if (unlikely(thread->recent_zone != zone) && thread->caches[zone->index]) {
		thread->recent_zone = zone;
		thread->recent_cache = thread->caches[zone->index];
	}
	return likely(thread->recent_zone == zone) ? thread->recent_cache : NULL;
}

static inline struct cache *thread_cache(struct zone *zone)
{
	struct cache *cache = thread_recent_cache(zone->buddy, zone);

	return likely(cache) ? cache : buddy_thread_find_cache(zone);
}

#endif
