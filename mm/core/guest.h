/*
 * struct guest, for the memory manager's own use: a guest's memory and the counts of its pages.
 * block.h has the map from its pages to frames.
 */
#ifndef MM_CORE_GUEST_H
#define MM_CORE_GUEST_H

#include "mm/core/pool.h"

/* A guest's frames in one zone of one node. */
struct guest_frames {
	_Atomic uint64_t nr_resident;
	uint64_t nr_reclaimable; /* those that no guarantee or pin covers */
};

/* Some of a guest's blocks, so that work for a few does not visit all. */
struct block_set {
	bitmap_word_t *indexes;
	_Atomic uint64_t count;
};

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
	struct block_set resident_blocks, watched_blocks; /* have frames; have a watched_ms */

	pthread_mutex_t policy_lock;
	struct policy policy;

	/* These and the blocks' counts change together under the lock, and are read without it. */
	pthread_mutex_t stats_lock;
	_Atomic uint64_t stats[NR_STATS];
	struct guest_frames (*frames)[BUDDY_NR_ZONES]; /* by node */

	_Atomic bool stopped, killed, dying; /* see lifecycle.h */
	_Atomic uint64_t killed_ms;
	_Atomic bool populating;       /* so all of it is promised, though not yet resident */
	_Atomic bool wants_compactd;   /* a block may need collapsing, or is misplaced */
	_Atomic uint64_t nr_kept;      /* pages that reclaim must leave it while it restarts */
	_Atomic unsigned nr_queued;    /* faults that wait for a frame; waiters.c sets it */
	_Atomic unsigned nr_paused;    /* those for which nothing can be reclaimed */
	_Atomic unsigned nr_log_lines; /* over all its boots */
	const struct saved_memory *snapshot; /* backing snapshot; mm/store/snapshot.h */

	/* The modules' own state. tests/unit/mm/layers_test.py checks who uses it. */
	/* The page after the last that was loaded from the store or the snapshot. */
	_Atomic uint64_t loaded_end;  /* private to fault/fill.c */
	_Atomic int snapshot_failure; /* private to store/snapshot.c */
	/* Frames that its faults may take from the reserve. */
	_Atomic uint64_t nr_lent;         /* private to fault/threads.c */
	struct working_set *recorded_set; /* private to fault/prefetch.c */
	struct guest_reclaim *reclaim;    /* private to reclaim/ */
	struct balloon *balloon;          /* private to balloon/ */
	struct faults *faults;            /* private to fault/threads.c */
	struct loader *loader;            /* private to fault/populate.c */
};

uint64_t guest_resident_in(const struct guest *guest, buddy_nodes_t nodes,
			   enum buddy_zone highest_zone);
/* The pages that have contents in the pool or in swap. */
uint64_t guest_used_pages(const struct guest *guest);
void guest_wake_compactd(struct guest *guest);

static inline uint64_t guest_owner(const struct guest *guest, guest_page_t page)
{
	return owner_make(OWNER_GUEST + guest->id, page.nr);
}

#endif
