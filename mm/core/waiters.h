/*
 * The queue of those who wait for frames.
 *
 * One waiter *covers* another if it could use every frame that the other could: it has all the
 * other's nodes, and the same highest zone, since a low zone keeps a reserve from those who have
 * higher ones. A waiter has its *turn* when none before it covers it. Only then does it allocate or
 * reclaim, so frames go to waiters in order, and those behind use no CPU. New faults may not
 * overtake a waiter that covers them.
 */
#ifndef MM_CORE_WAITERS_H
#define MM_CORE_WAITERS_H

#include "mm/core/guest.h"

/* Start with all zero but the first three. Without nodes it only listens, and always has a turn. */
struct waiter {
	struct guest *guest; /* may be NULL */
	buddy_nodes_t nodes;
	enum buddy_zone highest_zone;

	/* Under the queue's lock: */
	struct waiter *next;
	pthread_cond_t wake;
	bool has_turn, woken;
	bool hopeless;    /* nothing more can be reclaimed for it */
	bool pauses;      /* its guest, which is the reason why it counts in nr_paused */
	struct error why; /* it has no hope, or the waiter that covers it has none */
};

enum waiter_place {
	WAITER_HAS_TURN,
	WAITER_BEHIND,
	WAITER_BEHIND_HOPELESS
};

void waiters_create(struct pool *pool);

/* Whether a waiter would cover a newcomer. */
bool waiters_would_cover(struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone);
bool waiters_exist(const struct pool *pool);

void waiter_join(struct pool *pool, struct waiter *waiter);
/* Sends GUEST_RESUMED if it was the last to pause its guest. */
void waiter_leave(struct pool *pool, struct waiter *waiter);
enum waiter_place waiter_place(struct pool *pool, struct waiter *waiter);
/* Returns at once if it has been woken since it last slept, and false after the deadline. */
bool waiter_sleep(struct pool *pool, struct waiter *waiter, uint64_t deadline_ms);
/* Whether it has been woken since it last slept. */
bool waiter_was_woken(struct pool *pool, const struct waiter *waiter);
/* Tells those behind it, too. */
void waiter_give_up_hope(struct pool *pool, struct waiter *waiter, const struct error *why);
/* Returns whether its guest was running until now. */
bool waiter_pause_guest(struct pool *pool, struct waiter *waiter);

/* Those that have a turn, since there may be frames; all of one guest, since it has changed. */
void waiters_wake(struct pool *pool);
void waiters_wake_guest(struct guest *guest);

#endif
