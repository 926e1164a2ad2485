/*
 * struct pool, for the memory manager's own use. A pool is one budget of frames, the allocator that
 * runs it, and the guests that draw on it.
 *
 * Lock order, outermost first:
 *   the isolation lock, admission_lock, the OOM killer's lock, the bounce lock, a zone's compaction
 *   lock, the holds lock, the swap file's audit lock, the store's audit lock, a guest's block, its
 *   balloon, and then any one of: guests_lock, a guest's stats_lock or policy_lock, or the lock of
 *   any other module.
 * The store's own lock has the arena's inside it. The allocator's are innermost. Nothing waits for
 * memory while it holds a block or an inner lock.
 */
#ifndef MM_CORE_POOL_H
#define MM_CORE_POOL_H

#include "base/bitmap.h"
#include "base/thread.h"
#include "mm/core/core.h"

#define POOL_MAX_MODULES 16

enum oom_action {
	OOM_PAUSE,
	OOM_KILL
};

struct pool_tunables {
	_Atomic unsigned oom_action, reclaim_headroom_percent, free_page_reporting,
		compaction_proactiveness, idle_seconds;
};

/* Calls to the layers above the caller's. mm.c fills these in. */
struct pool_ops {
	void (*frames_freed)(struct pool *pool); /* tells those who wait for frames */
	void (*free_swap_slot)(struct pool *pool, uint32_t slot);
	bool (*free_stored_page)(struct pool *pool, uint32_t handle); /* true if a frame is freed */
	/* A balloon's driver or target has changed. */
	void (*wake_balloon_policy)(struct pool *pool);
	/* A guest has a block to collapse or to move. */
	void (*wake_compactd)(struct pool *pool);
	/* The monitor's allocations: see mm/inspect/holds.h. */
	uint64_t (*reclaim_holds)(struct pool *pool, buddy_nodes_t nodes,
				  enum buddy_zone highest_zone, uint64_t nr_frames);
	bool (*move_hold)(struct pool *pool, const struct buddy_frame_info *hold, buddy_pfn_t pfn);
	bool (*evacuate_hold)(struct pool *pool, const struct buddy_frame_info *hold);
};

/* Some of the pool's guests, by id, so that work for a few does not visit all. */
struct guest_set {
	bitmap_word_t ids[BITMAP_WORDS(POOL_MAX_GUESTS)];
};

struct pool_node {
	struct zone_span zones[BUDDY_NR_ZONES];
	uint64_t managed;
	/* The frames of the store, and those of guests that no guarantee or pin covers. */
	_Atomic uint64_t nr_reclaimable[BUDDY_NR_ZONES];
	pthread_mutex_t compaction_locks[BUDDY_NR_ZONES]; /* private to migrate/compact.c */
};

struct frame_place {
	unsigned node;
	enum buddy_zone zone;
};

/* See pool_add_worker(). */
struct pool_worker {
	struct worker *worker;
	const char *name;
	uint64_t (*run)(void *pool);
};

struct pool {
	struct pool_config config;
	const struct pool_ops *ops;
	struct buddy *buddy;
	struct arena *arena;
	buddy_pfn_t end_pfn;
	unsigned nr_nodes;
	struct pool_node *nodes;
	_Atomic buddy_nodes_t online; /* nodes that have memory to give */
	struct pool_tunables tunables;
	_Atomic uint64_t counters[NR_COUNTERS];

	pthread_mutex_t admission_lock; /* one guest at a time is promised memory */
	pthread_mutex_t guests_lock;
	pthread_cond_t guest_released;
	struct guest *guests[POOL_MAX_GUESTS];
	struct guest_set all_guests, guaranteed_guests, killed_guests, resident_guests;
	_Atomic uint64_t nr_promised, nr_resident; /* pages, over all guests */
	_Atomic unsigned nr_clones;

	/* These change only while the pool is being created. */
	void *allocations[POOL_MAX_MODULES];
	struct pool_worker workers[POOL_MAX_MODULES];
	unsigned nr_allocations, nr_workers;

	/* The modules' own state. tests/unit/mm/layers_test.py checks who uses it. */
	struct pressure *pressure;   /* private to core/pressure.c */
	struct waiters *waiters;     /* private to core/waiters.c */
	struct swap *swap;           /* private to store/swap_file.c */
	struct store *store;         /* private to store/store.c, store/frames.c, store/audit.c */
	struct writeback *writeback; /* private to store/writeback.c */
	struct worker idle_worker;   /* private to reclaim/idle.c */
	struct compactd *compactd;   /* private to migrate/compactd.c */
	pthread_mutex_t isolation_lock;        /* private to migrate/evacuate.c */
	struct guest_set balloon_drivers;      /* private to balloon/ */
	struct guest_set unflushed_balloons;   /* private to balloon/ */
	struct balloon_policy *balloon_policy; /* private to balloon/policy.c */
	struct reclaim *reclaim;               /* private to reclaim/ */
	struct around_helper *around_helper;   /* private to fault/around.c */
	struct prefetch *prefetch;             /* private to fault/prefetch.c */
	struct bounce *bounce;                 /* private to fault/bounce.c */
	struct holds *holds;                   /* private to inspect/holds.c */
};

/*
 * Creates a pool without its modules, which mm.c adds. The pool is the context of the allocator's
 * callbacks.
 */
int pool_open(const struct pool_config *config, const struct pool_ops *ops,
	      const struct buddy_ops *buddy_ops, struct pool **opened, struct error *error);
void pool_close(struct pool *pool);
/* Zeroed memory for a module's state. pool_close() frees it. */
void *pool_zalloc(struct pool *pool, size_t size);
/* The worker starts once every module has its state, and stops before any state is freed. */
void pool_add_worker(struct pool *pool, struct worker *worker, const char *name,
		     uint64_t (*run)(void *pool));

static inline bool pool_has_swap(const struct pool *pool)
{
	return pool->config.swap_path;
}

static inline void pool_count(struct pool *pool, enum counter counter, uint64_t n)
{
	if (n)
		pool->counters[counter] += n;
}

int pool_check_nodes(const struct pool *pool, buddy_nodes_t nodes, struct error *error);
/* The frames that online nodes among these manage, in zones up to highest_zone. */
uint64_t pool_managed(const struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone);
/*
 * The frames there that are free, or that reclaim could take. Reclaim's limits are fractions of
 * this.
 */
uint64_t pool_reclaimable(const struct pool *pool, buddy_nodes_t nodes,
			  enum buddy_zone highest_zone);
/* The node and zone of a frame that the allocator manages. Takes no lock. */
struct frame_place pool_place_of(const struct pool *pool, buddy_pfn_t pfn);
/* The free frames there that only movable requests can have. */
uint64_t pool_free_cma(struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone);

/* As buddy_alloc(), but retries an injected failure, which would pass for a shortage. */
must_check int pool_alloc(struct pool *pool, const struct buddy_request *request, buddy_pfn_t *pfn);
/* Frees single frames that follow each other. */
void pool_free_frames(struct pool *pool, buddy_pfn_t pfn, unsigned count);
/* Ends a batch of frees: empties this thread's cache, so that they merge, and wakes the waiters. */
void pool_frames_freed(struct pool *pool, uint64_t nr_frames);

/*
 * Returns the guest that a frame's owner names, with a reference for guest_put() to drop. NULL if
 * the owner is no guest, or has left.
 */
struct guest *pool_get_guest(struct pool *pool, uint64_t owner);
struct guest *pool_next_guest_in(struct pool *pool, const struct guest_set *set,
				 struct guest *previous);

/* The first member from this id on, or else the first of all. NULL if the set is empty. */
struct guest *pool_guest_from(struct pool *pool, const struct guest_set *set, unsigned id);

#define for_each_guest_in(each, pool, set)                                                         \
	for (struct guest * (each) = NULL; ((each) = pool_next_guest_in(pool, set, each));)

static inline bool guest_set_is_empty(const struct guest_set *set)
{
	return bitmap_next(set->ids, POOL_MAX_GUESTS, 0) == POOL_MAX_GUESTS;
}

#endif
