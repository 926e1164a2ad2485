/* A guest in the pool's books. block.h has the map from its pages to frames. */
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

	_Atomic bool stopped, killed, dying; /* see lifecycle.h */
	_Atomic bool populating;             /* so all of it is promised, though not yet resident */
	_Atomic bool wants_compactd;         /* a block may need collapsing, or is misplaced */
	_Atomic uint64_t nr_kept;          /* pages that reclaim must leave it while it restarts */
	_Atomic unsigned nr_paused;        /* faults that wait with no hope; waiters.c sets it */
	_Atomic unsigned nr_log_lines;     /* over all its boots */
	const struct saved_memory *origin; /* of a clone; see mm/store/origin.h */

	/* Each is private to its module. */
	_Atomic uint64_t loaded_end; /* the page after the last that came back */
	_Atomic int origin_failure;
	_Atomic uint64_t nr_lent; /* frames that its faults may take from the reserve */
	struct usual_set *learning;
	_Atomic uint64_t probe_debt_us; /* see mm/reclaim/probe.h */
	uint64_t idle_hand, idle_scanned_ms;
	struct balloon *balloon;
	struct faults *faults;
	struct loader *loader;
};

void guest_wake_compactd(struct guest *guest);

static inline uint64_t guest_owner(const struct guest *guest, uint64_t page)
{
	return owner_make(HOLDER_GUEST + guest->id, page);
}

#endif
