/*
 * The allocator's private structures, and the model behind them.
 *
 * Memory is a sorted list of extents, each reserved or managed and each within one zone of one
 * node. The managed frames of a zone are tiled by aligned blocks, and each block is in one state:
 *
 *            refill            alloc
 *     free <-------> cached <--------> allocated --> bad     (cached: order 0 only)
 *     ^ ^ ^   drain             free       ^
 *     | | +--------------------------------+
 *     | +--> guard, until its buddy is freed
 *     +----> offline
 *
 * A pageblock that straddles zones has a type in each, so no zone depends on another's lock.
 * A free block is on the list of its pageblock's type, except that stealing moves blocks smaller
 * than a pageblock between the three ordinary types.
 *
 * Lock order:
 *
 *   1. buddy->settings_lock     tunables, and which pageblocks are isolated or offline
 *   2. lifetime_lock            a thread's exit against an instance's end (thread.c)
 *   3. buddy->threads_lock      the list of threads, and which caches they have
 *   4. cache->busy              one thread's frames and count deltas for one zone
 *   5. zone->lock               lists, pageblock types, counts and block boundaries;
 *                               several only within a node, from its lowest zone up
 *   6. buddy->trace.lock, buddy->warnings.lock
 *
 * None is held across a callback. Fields marked "peeked" are written under their lock and read
 * without it.
 */
#ifndef MM_ALLOC_INTERNAL_H
#define MM_ALLOC_INTERNAL_H

#include <pthread.h>
#include <time.h>

#include "mm/alloc/buddy.h"
#include "mm/alloc/frame.h"

#define NR_ORDERS (BUDDY_MAX_ORDER + 1)
#define NR_ORDINARY_TYPES (BUDDY_TYPE_RECLAIMABLE + 1)
#define MAX_ZONES (BUDDY_MAX_NODES * BUDDY_NR_ZONES)
#define ZONE_FLAGS (BUDDY_DMA | BUDDY_DMA32 | BUDDY_HIGHMEM | BUDDY_MOVABLE)
#define CACHE_LINE 64
#define NS_PER_SECOND UINT64_C(1000000000)

#define LENGTH(array) (sizeof(array) / sizeof((array)[0]))
#define likely(condition) __builtin_expect(!!(condition), 1)
#define unlikely(condition) __builtin_expect(!!(condition), 0)
#define ALWAYS_INLINE inline __attribute__((always_inline))
#define NOINLINE __attribute__((noinline))

#define peek(field) __atomic_load_n(&(field), __ATOMIC_RELAXED)
#define publish(field, value) __atomic_store_n(&(field), value, __ATOMIC_RELAXED)
/* For a field with one writer at a time, and for one with many. */
#define add_locked(field, delta) publish(field, peek(field) + (delta))
#define add_shared(field, delta) __atomic_add_fetch(&(field), delta, __ATOMIC_RELAXED)

/* Free frames are counted by who may have them. */
enum stock {
	STOCK_ORDINARY,
	STOCK_HIGHATOMIC,
	STOCK_CMA,
	STOCK_ISOLATED,
	NR_STOCKS
};

struct free_list {
	uint32_t first, last;
	uint64_t nr_blocks;
};

/* NOLINTNEXTLINE(clang-analyzer-optin.performance.Padding): keeps writers off read-mostly lines */
struct zone {
	/* Fixed at creation. */
	struct buddy *buddy;
	struct frames frames;
	uint8_t *pageblock_types; /* peeked; starts at first_pageblock */
	uint64_t first_pageblock;
	unsigned index; /* in buddy->zones */
	unsigned node;
	enum buddy_zone kind;
	unsigned nr_below; /* how many lower zones its node has */
	unsigned batch, cache_high;
	buddy_pfn_t start, end;
	uint64_t present, cma;

	/* Peeked by every request, but not written by those that a cache serves. */
	int64_t free[NR_STOCKS];
	int64_t marks[BUDDY_MARK_HIGH + 1];
	int64_t boost;
	int64_t protection[BUDDY_NR_ZONES];
	uint64_t managed;
	bool wake_pending; /* a boost that background reclaim has not heard of */

	_Alignas(CACHE_LINE) pthread_mutex_t lock;
	buddy_nodes_t full_in;           /* the nodes whose zonelists skip this zone */
	uint16_t orders[BUDDY_NR_TYPES]; /* bit n: the list of order n has a block */
	int64_t counts[BUDDY_NR_COUNTS]; /* DIRTY is peeked; FOREIGN is added to without the lock */
	struct free_list lists[BUDDY_NR_TYPES][NR_ORDERS];
	uint64_t nr_pageblocks[BUDDY_NR_TYPES];
	uint64_t nr_guard, nr_bad, nr_offline;
	struct {
		unsigned order; /* the least that has failed */
		unsigned shift; /* 1 << shift requests are turned away after a failure */
		unsigned skips_left;
	} deferral; /* of compaction */

	uint64_t fair_time;                 /* see take_fairly(); needs no lock */
	uint16_t position[BUDDY_MAX_NODES]; /* in each node's zonelist */
};

struct node {
	struct zone *nearest[BUDDY_NR_ZONES]; /* the first of the zonelist up to each kind */
	struct zone *zones[BUDDY_NR_ZONES];   /* NULL where it has no memory */
	struct zone **zonelist;               /* every zone of the instance */
	uint64_t full[MAX_ZONES / 64];        /* by position in the zonelist; atomic */
	uint64_t fair_time;
	unsigned nr_fallbacks;
	uint8_t fallbacks[BUDDY_MAX_NODES]; /* itself, then the nodes with memory, as tried */
	uint8_t distance[BUDDY_MAX_NODES];
};

struct extent {
	buddy_pfn_t start, end;
	unsigned node;
	enum buddy_zone kind;
	bool reserved;
};

enum tunable {
	TUNABLE_MIN_FREE_KBYTES,
	TUNABLE_SCALE_FACTOR,
	TUNABLE_BOOST_FACTOR,
	TUNABLE_RESERVE_RATIO, /* one for each kind of zone */
	TUNABLE_ZONE_RECLAIM = TUNABLE_RESERVE_RATIO + BUDDY_NR_ZONES,
	TUNABLE_FAIRNESS,
	TUNABLE_DIRTY_RATIO,
	TUNABLE_GUARD_ORDER,
	TUNABLE_POISON,
	TUNABLE_FAIL_PROBABILITY,
	TUNABLE_FAIL_INTERVAL,
	TUNABLE_FAIL_MIN_ORDER,
	TUNABLE_TRACE,
	NR_TUNABLES
};

enum counter {
	COUNTER_ALLOCSTALL, /* one for each kind of zone */
	COUNTER_PGSTEAL_DIRECT = COUNTER_ALLOCSTALL + BUDDY_NR_ZONES,
	COUNTER_ZONE_RECLAIM_SUCCESS,
	COUNTER_ZONE_RECLAIM_FAILED,
	COUNTER_PGMIGRATE_SUCCESS,
	COUNTER_COMPACT_STALL,
	COUNTER_COMPACT_FAIL,
	COUNTER_COMPACT_SUCCESS,
	COUNTER_COMPACT_DEFERRED,
	COUNTER_FALLBACK,
	COUNTER_FAIL,
	COUNTER_FAIL_INJECTED,
	NR_COUNTERS
};

/* NOLINTNEXTLINE(clang-analyzer-optin.performance.Padding): keeps writers off read-mostly lines */
struct buddy {
	/* Fixed at creation. */
	struct frames frames;
	struct zone **pageblock_zones; /* NULL unless one zone manages the whole pageblock */
	buddy_pfn_t end;               /* of memory, rounded up to the largest block */
	struct node *nodes;
	struct zone *zones; /* by node, then from low to high */
	unsigned nr_nodes, nr_zones;
	uint8_t highest_zone[ZONE_FLAGS + 1]; /* BUDDY_NR_ZONES for flags in conflict */
	buddy_nodes_t all_nodes;
	struct zone **zonelists;
	struct extent *extents;
	size_t nr_extents;
	buddy_pfn_t cma_start, cma_end;
	bool movable_is_highmem; /* the Movable zone was taken from HighMem */
	uint64_t *poisoned;      /* a bit for each frame; atomic */
	void *metadata;
	size_t metadata_bytes;
	struct buddy_ops ops;
	void *context;

	/* Peeked. */
	bool watched;      /* some mode must see every request, so none takes the shortcut */
	bool has_poisoned; /* stays set, because frames stay poisoned when the mode ends */
	uint32_t tunables[NR_TUNABLES];
	bool min_free_chosen; /* by the user, and no longer derived from the size of memory */
	pthread_mutex_t settings_lock;

	_Alignas(CACHE_LINE) uint64_t counters[NR_COUNTERS]; /* atomic */
	uint64_t inject_calls;                               /* atomic */

	pthread_mutex_t threads_lock;
	struct thread *threads;
	unsigned nr_threads_seen;

	struct {
		pthread_mutex_t lock;
		struct buddy_trace_record *records;
		uint64_t nr_recorded, start_ns;
	} trace;

	struct {
		pthread_mutex_t lock;
		uint64_t window_end_ns;
		unsigned nr_in_window;
	} warnings;
};

static inline uint64_t min_u64(uint64_t a, uint64_t b)
{
	return a < b ? a : b;
}

static inline uint64_t max_u64(uint64_t a, uint64_t b)
{
	return a > b ? a : b;
}

static inline buddy_nodes_t node_bit(unsigned node)
{
	return UINT64_C(1) << node;
}

static inline uint64_t now_ns(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * NS_PER_SECOND + now.tv_nsec;
}

static inline uint32_t tunable(const struct buddy *buddy, enum tunable which)
{
	return peek(buddy->tunables[which]);
}

static inline void zone_lock(struct zone *zone)
{
	pthread_mutex_lock(&zone->lock);
}

static inline void zone_unlock(struct zone *zone)
{
	pthread_mutex_unlock(&zone->lock);
}

/* Free frames that some request could have. */
static inline int64_t zone_free(const struct zone *zone)
{
	return peek(zone->free[STOCK_ORDINARY]) + peek(zone->free[STOCK_HIGHATOMIC]) +
	       peek(zone->free[STOCK_CMA]);
}

static inline enum buddy_type pageblock_type(const struct zone *zone, buddy_pfn_t pfn)
{
	return peek(zone->pageblock_types[pfn / PAGEBLOCK_FRAMES - zone->first_pageblock]);
}

static inline bool type_is_ordinary(enum buddy_type type)
{
	return type < NR_ORDINARY_TYPES;
}

static inline enum stock type_stock(enum buddy_type type)
{
	/* Each of the other types has a stock of its own, in the same order. */
	return type_is_ordinary(type) ? STOCK_ORDINARY
				      : (enum stock)(type - BUDDY_TYPE_RECLAIMABLE);
}

static inline enum buddy_type flags_type(unsigned flags)
{
	if (flags & BUDDY_MOVABLE)
		return BUDDY_TYPE_MOVABLE;
	return flags & BUDDY_RECLAIMABLE ? BUDDY_TYPE_RECLAIMABLE : BUDDY_TYPE_UNMOVABLE;
}

#endif
