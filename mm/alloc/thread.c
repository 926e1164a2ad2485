#include "mm/alloc/thread.h"

#include <stdlib.h>
#include <string.h>

__thread struct thread *buddy_own_threads;

/* These outlive every instance, as threads may. The one key only gets threads their exit call. */
static pthread_mutex_t lifetime_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_once_t exit_key_once = PTHREAD_ONCE_INIT;
static pthread_key_t exit_key;
static bool has_exit_key;

static void empty_cache(struct cache *cache)
{
	if (!cache)
		return;
	cache_lock(cache);
	buddy_cache_drain(cache, BUDDY_TYPE_UNMOVABLE, cache->nr_frames);
	cache_unlock(cache);
}

static void leave_instance(struct thread *thread, struct buddy *buddy)
{
	struct thread **link = &buddy->threads;

	pthread_mutex_lock(&buddy->threads_lock);
	for (unsigned i = 0; i < buddy->nr_zones; i++) {
		struct cache *cache = thread->caches[i];

		if (!cache)
			continue;
		/* Anybody else would need the threads lock to reach the cache. */
		buddy_cache_drain(cache, BUDDY_TYPE_UNMOVABLE, cache->nr_frames);
		buddy_cache_fold(cache);
		free(cache);
	}
	while (*link != thread)
		link = &(*link)->next;
	*link = thread->next;
	pthread_mutex_unlock(&buddy->threads_lock);
}

static void thread_exits(void *unused)
{
	(void)unused;
	pthread_mutex_lock(&lifetime_lock);
	while (buddy_own_threads) {
		struct thread *thread = buddy_own_threads;

		buddy_own_threads = thread->next_own;
		if (thread->buddy)
			leave_instance(thread, thread->buddy);
		free(thread);
	}
	pthread_mutex_unlock(&lifetime_lock);
}

static void create_exit_key(void)
{
	has_exit_key = !pthread_key_create(&exit_key, thread_exits);
}

static void forget_disowned(void)
{
	for (struct thread **link = &buddy_own_threads; *link;) {
		struct thread *thread = *link;

		if (__atomic_load_n(&thread->buddy, __ATOMIC_ACQUIRE)) {
			link = &thread->next_own;
		} else {
			*link = thread->next_own;
			free(thread);
		}
	}
}

/* Also brings the state to the front. */
static struct thread *find_own(const struct buddy *buddy)
{
	forget_disowned();
	for (struct thread **link = &buddy_own_threads; *link; link = &(*link)->next_own) {
		struct thread *thread = *link;

		if (peek(thread->buddy) == buddy) {
			*link = thread->next_own;
			thread->next_own = buddy_own_threads;
			buddy_own_threads = thread;
			return thread;
		}
	}
	return NULL;
}

static struct thread *join_instance(struct buddy *buddy)
{
	struct thread *thread;

	pthread_once(&exit_key_once, create_exit_key);
	if (!has_exit_key || pthread_setspecific(exit_key, &buddy_own_threads))
		return NULL;
	thread = calloc(1, sizeof(*thread) + buddy->nr_zones * sizeof(void *));
	if (!thread)
		return NULL;
	thread->buddy = buddy;
	thread->next_own = buddy_own_threads;
	buddy_own_threads = thread;
	pthread_mutex_lock(&buddy->threads_lock);
	thread->number = buddy->nr_threads_seen++;
	thread->next = buddy->threads;
	buddy->threads = thread;
	pthread_mutex_unlock(&buddy->threads_lock);
	return thread;
}

static void add_cache(struct thread *thread, struct zone *zone)
{
	struct cache *cache = aligned_alloc(CACHE_LINE, sizeof(*cache));

	if (!cache)
		return;
	memset(cache, 0, sizeof(*cache));
	cache->zone = zone;
	pthread_mutex_lock(&zone->buddy->threads_lock);
	thread->caches[zone->index] = cache;
	pthread_mutex_unlock(&zone->buddy->threads_lock);
}

struct cache *buddy_thread_find_cache(struct zone *zone)
{
	struct thread *thread = find_own(zone->buddy);

	if (!thread)
		thread = join_instance(zone->buddy);
	if (!thread)
		return NULL;
	if (!thread->caches[zone->index])
		add_cache(thread, zone);
	return thread->caches[zone->index];
}

void buddy_threads_disown(struct buddy *buddy)
{
	pthread_mutex_lock(&lifetime_lock);
	while (buddy->threads) {
		struct thread *thread = buddy->threads;

		buddy->threads = thread->next;
		for (unsigned i = 0; i < buddy->nr_zones; i++)
			free(thread->caches[i]);
		__atomic_store_n(&thread->buddy, NULL, __ATOMIC_RELEASE);
	}
	pthread_mutex_unlock(&lifetime_lock);
	forget_disowned();
}

void buddy_threads_drain_zone(struct zone *zone)
{
	pthread_mutex_lock(&zone->buddy->threads_lock);
	for (struct thread *thread = zone->buddy->threads; thread; thread = thread->next)
		empty_cache(thread->caches[zone->index]);
	pthread_mutex_unlock(&zone->buddy->threads_lock);
}

void buddy_drain(struct buddy *buddy)
{
	for (unsigned i = 0; i < buddy->nr_zones; i++)
		buddy_threads_drain_zone(&buddy->zones[i]);
}

void buddy_drain_local(struct buddy *buddy)
{
	struct thread *thread = find_own(buddy);

	for (unsigned i = 0; thread && i < buddy->nr_zones; i++)
		empty_cache(thread->caches[i]);
}
