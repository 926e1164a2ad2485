/*
 * A guest in the pool's books. block.h has the map from its pages to frames.
 *
 * It runs, perhaps paused for memory, until it is killed or dying. A killed guest gets no more
 * frames, and its faults wait. A dying one has been halted too, and they are ended with zeros.
 */
#ifndef MM_CORE_GUEST_H
#define MM_CORE_GUEST_H

#include "mm/core/pool.h"

struct guest {
	struct pool *pool;
	struct guest_config config;
	unsigned id;
	unsigned refs; /* under pool->guests_lock */
	bool in_pool;  /* only the thread that owns the guest uses this */
	guest_notify_fn *notify;
	void *notify_context;

	struct mapping *mapping;
	uint8_t *base;
	struct block *blocks;
	uint64_t nr_blocks;

	pthread_mutex_t policy_lock;
	struct policy policy;

	/* These and the blocks' counts change together under the lock, and are read without it. */
	pthread_mutex_t stats_lock;
	_Atomic uint64_t stats[NR_STATS], nr_resident_on[BUDDY_MAX_NODES];

	_Atomic bool stopped, killed, dying;
	_Atomic bool populating;       /* so all of it is promised, though not yet resident */
	_Atomic bool wants_compactd;   /* a block may need collapsing, or is misplaced */
	_Atomic unsigned nr_paused;    /* faults that wait with no hope; waiters.c sets it */
	_Atomic unsigned nr_log_lines; /* over all its boots */

	/* Each is private to its module. */
	struct balloon *balloon;
	struct faults *faults;
	struct restart *restart;
};

/* An empty range, which is not yet in the pool. */
int guest_open(struct pool *pool, const struct guest_config *config, guest_notify_fn *notify,
	       void *notify_context, struct guest **opened, struct error *error);
void guest_close(struct guest *guest);
/* Gives it an id. Leaving waits until nobody has a reference. */
int guest_join_pool(struct guest *guest, struct error *error);
void guest_leave_pool(struct guest *guest);

/* Sends GUEST_KILLED, so that its owner ends it. Returns false if it is ending already. */
bool guest_kill(struct guest *guest, const char *message);
/* For a restart, with no thread touching its range. */
void guest_revive(struct guest *guest);
void guest_wake_compactd(struct guest *guest);

static inline uint64_t guest_owner(const struct guest *guest, uint64_t page)
{
	return owner_make(HOLDER_GUEST + guest->id, page);
}

#endif
