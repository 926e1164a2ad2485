/*
 * The wait queue of faults that need a frame.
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

/*
 * The caller sets guest, nodes and highest_zone, and zeroes the rest. A waiter without nodes
 * allocates nothing: it only wants to be woken, and always has a turn.
 */
struct waiter {
	struct guest *guest; /* may be NULL */
	buddy_nodes_t nodes;
	enum buddy_zone highest_zone;

	/* Under the queue's lock: */
	struct waiter *next;
	pthread_cond_t wake;
	bool has_turn, woken;
	bool hopeless;    /* nothing more can be reclaimed for it */
	bool pauses;      /* it counts in its guest's nr_paused */
	struct error why; /* why it, or the waiter that covers it, is hopeless */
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
/* Leaves the queue. Sends GUEST_RESUMED if no other waiter keeps the guest paused. */
void waiter_leave(struct pool *pool, struct waiter *waiter);
enum waiter_place waiter_place(struct pool *pool, struct waiter *waiter);
/*
 * Sleeps, unless the waiter has been woken since it last slept. Returns false after the deadline.
 */
bool waiter_sleep(struct pool *pool, struct waiter *waiter, uint64_t deadline_ms);
/* Whether the waiter has been woken since it last slept. */
bool waiter_was_woken(struct pool *pool, const struct waiter *waiter);
/* Marks the waiter as hopeless, and wakes those behind it so that they pause too. */
void waiter_give_up_hope(struct pool *pool, struct waiter *waiter, const struct error *why);
/* Pauses the waiter's guest. Returns whether it was running until now. */
bool waiter_pause_guest(struct pool *pool, struct waiter *waiter);

/* Wakes the waiters that have a turn, after frames have been freed. */
void waiters_wake(struct pool *pool);
/* Wakes all of a guest's waiters, after its state has changed. */
void waiters_wake_guest(struct guest *guest);

#endif
