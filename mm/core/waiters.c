#include "mm/core/waiters.h"

struct waiters {
	pthread_mutex_t lock;
	struct waiter *first;
	_Atomic unsigned count;
};

void waiters_create(struct pool *pool)
{
	pool->waiters = pool_zalloc(pool, sizeof(*pool->waiters));
}

/*
 * Returns the first earlier waiter that covers this one. It has a turn, as covering is transitive.
 */
static const struct waiter *find_cover(const struct waiters *waiters, const struct waiter *waiter)
{
	assert_locked(&waiters->lock);
	for (const struct waiter *other = waiters->first; waiter->nodes && other && other != waiter;
	     other = other->next)
		if (!(waiter->nodes & ~other->nodes) && waiter->highest_zone == other->highest_zone)
			return other;
	return NULL;
}

static void wake(struct waiter *waiter)
{
	waiter->woken = true;
	pthread_cond_signal(&waiter->wake);
}

bool waiters_exist(const struct pool *pool)
{
	return pool->waiters->count;
}

bool waiters_would_cover(struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone)
{
	struct waiters *waiters = pool->waiters;

	if (!waiters->count)
		return false;
	pthread_mutex_lock(&waiters->lock);
	bool covered = find_cover(waiters,
				  &(struct waiter){ .nodes = nodes, .highest_zone = highest_zone });

	pthread_mutex_unlock(&waiters->lock);
	return covered;
}

void waiter_join(struct pool *pool, struct waiter *waiter)
{
	struct waiters *waiters = pool->waiters;
	struct waiter **link = &waiters->first;

	pthread_mutex_lock(&waiters->lock);
	while (*link)
		link = &(*link)->next;
	*link = waiter;
	waiters->count++;
	if (waiter->nodes && waiter->guest)
		waiter->guest->nr_queued++;
	waiter->has_turn = !find_cover(waiters, waiter);
	pthread_mutex_unlock(&waiters->lock);
}

void waiter_leave(struct pool *pool, struct waiter *waiter)
{
	struct waiters *waiters = pool->waiters;
	struct waiter **link = &waiters->first;
	struct guest *guest = waiter->guest;

	pthread_mutex_lock(&waiters->lock);
	while (*link != waiter)
		link = &(*link)->next;
	*link = waiter->next;
	waiters->count--;
	if (waiter->nodes && waiter->guest)
		guest->nr_queued--;
	for (struct waiter *other = waiter->next; other && waiter->nodes; other = other->next) {
		if (!other->has_turn && !find_cover(waiters, other)) {
			other->has_turn = true;
			wake(other);
		}
	}
	bool resumes = guest && waiter->pauses && !--guest->nr_paused;

	pthread_mutex_unlock(&waiters->lock);
	pthread_cond_destroy(&waiter->wake);
	if (resumes && !guest->killed)
		guest->notify(guest->notify_context, GUEST_RESUMED, "memory is available again");
}

enum waiter_place waiter_place(struct pool *pool, struct waiter *waiter)
{
	pthread_mutex_lock(&pool->waiters->lock);
	const struct waiter *cover = find_cover(pool->waiters, waiter);
	enum waiter_place place = WAITER_HAS_TURN;

	if (cover)
		place = cover->hopeless ? WAITER_BEHIND_HOPELESS : WAITER_BEHIND;
	if (place == WAITER_BEHIND_HOPELESS)
		waiter->why = cover->why;
	pthread_mutex_unlock(&pool->waiters->lock);
	return place;
}

bool waiter_sleep(struct pool *pool, struct waiter *waiter, uint64_t deadline_ms)
{
	struct waiters *waiters = pool->waiters;

	pthread_mutex_lock(&waiters->lock);
	while (!waiter->woken && cond_wait_until(&waiter->wake, &waiters->lock, deadline_ms))
		;
	waiter->woken = false;
	pthread_mutex_unlock(&waiters->lock);
	return now_ms() < deadline_ms;
}

bool waiter_was_woken(struct pool *pool, const struct waiter *waiter)
{
	pthread_mutex_lock(&pool->waiters->lock);
	bool woken = waiter->woken;

	pthread_mutex_unlock(&pool->waiters->lock);
	return woken;
}

void waiter_give_up_hope(struct pool *pool, struct waiter *waiter, const struct error *why)
{
	pthread_mutex_lock(&pool->waiters->lock);
	waiter->why = *why;
	for (struct waiter *other = waiter->next; other && !waiter->hopeless; other = other->next)
		if (!other->has_turn && !other->pauses)
			wake(other);
	waiter->hopeless = true;
	pthread_mutex_unlock(&pool->waiters->lock);
}

bool waiter_pause_guest(struct pool *pool, struct waiter *waiter)
{
	pthread_mutex_lock(&pool->waiters->lock);
	bool was_running = !waiter->pauses && !waiter->guest->nr_paused++;

	waiter->pauses = true;
	pthread_mutex_unlock(&pool->waiters->lock);
	return was_running;
}

/* Wakes a guest's waiters or, if guest is NULL, those that have a turn. */
static void wake_some(struct waiters *waiters, const struct guest *guest)
{
	if (!waiters->count)
		return;
	pthread_mutex_lock(&waiters->lock);
	for (struct waiter *waiter = waiters->first; waiter; waiter = waiter->next)
		if (guest ? waiter->guest == guest : waiter->has_turn)
			wake(waiter);
	pthread_mutex_unlock(&waiters->lock);
}

void waiters_wake(struct pool *pool)
{
	wake_some(pool->waiters, NULL);
}

void waiters_wake_guest(struct guest *guest)
{
	wake_some(guest->pool->waiters, guest);
}
