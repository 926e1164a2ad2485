/*
 * Backing blocks before the guest touches them, while the pool has room for every guest.
 *
 * A fault costs far more than the move that serves it: two threads wake each other, and the host
 * clears a huge page only to throw it away before it tells us. Two things avoid faults:
 *   a sweep  of faults through untouched memory is outrun by the guest's fault thread and the
 *            pool's ahead worker, which clear blocks side by side
 *   a loan   backs all of a new guest, in a prefaulted pool, whose pages need no clearing
 *
 * Nothing tells us whether such a block was touched. But one that holds only zeros reads the same
 * without a frame, so those are what is taken back.
 */
#ifndef MM_AHEAD_H
#define MM_AHEAD_H

#include "mm/pool.h"

/* In blocks. */
struct sweep {
	pthread_mutex_t lock;
	uint64_t start;   /* where it began */
	uint64_t reached; /* just past its latest fault */
	uint64_t backed;  /* just past what has been backed for it, or is being */
	uint64_t goal;    /* just past what is to be */
	uint64_t expires_ms;
};

struct loan {
	pthread_mutex_t lock;
	bool outstanding;
};

/* For the guest's fault thread. */
void ahead_note_fault(struct guest *guest, uint64_t block_index);
/* Backs one block, or ends an expired sweep. Returns the time of the next step: 0 for now. */
uint64_t ahead_step(struct guest *guest);
/* The worker. */
uint64_t ahead_run(void *pool);

/* With admission_lock held: backs a new guest if that deprives nobody, or else ends all loans. */
void ahead_lend(struct guest *guest);
/* Ends the sweeps and loans of the guests that may use these nodes. */
void ahead_settle(struct pool *pool, buddy_nodes_t nodes);

#endif
