/*
 * The pool: one budget of frames, the allocator that runs it, and the guests that draw on it.
 *
 * Three workers look after it, and sleep while there is nothing to do:
 *   reclaim  frees frames when nodes run short (reclaim.h)
 *   tidy     returns idle pages to the host, compacts, repairs huge pages, sends frames home
 *   ahead    helps to back blocks before a guest reaches them (ahead.h)
 *
 * Lock order, outermost first:
 *   isolation_lock, admission_lock, bounce.lock, a zone's compaction lock,
 *   holds.lock or a guest's sweep.lock or loan.lock, a guest's block, its balloon.lock,
 *   then any one of: guests_lock, a guest's placement_lock, reclaim.lock, a worker's,
 *   the swap file's, the arena's, the allocator's.
 * Nothing waits for memory while it holds a block or an inner lock.
 */
#ifndef MM_POOL_H
#define MM_POOL_H

#include <stdatomic.h>

#include "mm/alloc/buddy.h"
#include "mm/base/text.h"
#include "mm/base/thread.h"
#include "mm/counters.h"

#define POOL_MAX_GUESTS 1024
#define POOL_MAX_RANGES 256
#define NO_HOST_NODE (-1)
#define BOUNCE_BUFFERS 4

struct guest;

struct pool_range {
	uint64_t start, size_bytes;
	unsigned node;
};

struct pool_config {
	struct buddy_config zones; /* without ops and context */
	struct pool_range memory[POOL_MAX_RANGES], reserved[POOL_MAX_RANGES];
	unsigned nr_memory, nr_reserved;
	int host_node[BUDDY_MAX_NODES];
	bool prefault;
	const char *swap_path;
	uint64_t swap_bytes;
	void (*log)(const char *text); /* for what no caller is there to hear */
};

/* Long operations report through this after each batch. Returning false interrupts them. */
struct progress {
	bool (*step)(struct progress *progress, uint64_t done, uint64_t total);
};

static inline bool progress_step(struct progress *progress, uint64_t done, uint64_t total)
{
	return !progress || progress->step(progress, done, total);
}

/* A frame's owner is a holder in the upper bits and, for a guest, a page in the lower. */
#define OWNER_SHIFT 40

enum holder {
	HOLDER_NONE, /* on its way to another holder */
	HOLDER_MONITOR,
	HOLDER_CONTIG, /* the lower bits are the first frame of the range */
	HOLDER_BOUNCE,
	HOLDER_GUEST /* plus the guest's id */
};

static inline uint64_t owner_make(uint64_t holder, uint64_t index)
{
	return holder << OWNER_SHIFT | index;
}

static inline unsigned owner_holder(uint64_t owner)
{
	return owner >> OWNER_SHIFT;
}

static inline uint64_t owner_index(uint64_t owner)
{
	return owner & (BIT(OWNER_SHIFT) - 1);
}

enum oom_action {
	OOM_PAUSE,
	OOM_KILL
};

struct pool_zone {
	buddy_pfn_t start, end;
	uint64_t managed; /* when online */
	pthread_mutex_t compaction_lock;
};

struct pool_node {
	struct pool_zone zones[BUDDY_NR_ZONES];
	uint64_t managed;
};

struct pool_holds {
	pthread_mutex_t lock;
	_Atomic uint64_t nr_frames, nr_reclaimable;
	buddy_pfn_t reclaim_cursor[BUDDY_MAX_NODES][BUDDY_NR_ZONES];
};

struct pool_reclaim {
	pthread_mutex_t lock;
	pthread_cond_t frames_freed;
	buddy_nodes_t short_nodes;                   /* need their headroom back */
	buddy_nodes_t low_nodes;                     /* fell below the low watermark */
	enum buddy_zone zone[BUDDY_MAX_NODES];       /* the highest that helps a short node */
	_Atomic uint64_t demand_ms[BUDDY_MAX_NODES]; /* when it was last found short */
	_Atomic uint64_t swap_retry_ms;              /* not 0 while swapping fails */
};

struct pool_bounce {
	pthread_mutex_t lock;
	pthread_cond_t returned;
	unsigned nr_users;
	buddy_pfn_t buffers[BOUNCE_BUFFERS];
	unsigned free; /* a bit for each */
};

struct pool {
	struct pool_config config;
	struct buddy *buddy;
	struct arena *arena;
	struct swap *swap; /* NULL without a swap file */
	buddy_pfn_t end_pfn;
	unsigned nr_nodes;
	struct pool_node *nodes;
	_Atomic buddy_nodes_t online; /* nodes that have memory to give */

	pthread_mutex_t admission_lock; /* one guest at a time is promised memory */
	pthread_mutex_t isolation_lock; /* one range or node at a time is being emptied */

	pthread_mutex_t guests_lock;
	pthread_cond_t guest_released;
	struct guest *guests[POOL_MAX_GUESTS];
	_Atomic uint64_t nr_promised, nr_resident; /* pages, over all guests */

	struct pool_holds holds;
	struct pool_reclaim reclaim;
	struct pool_bounce bounce;
	struct worker reclaim_worker, tidy_worker, ahead_worker;
	_Atomic bool tidy_wanted;
	uint64_t next_tidy_ms; /* the tidy worker's own */

	_Atomic unsigned oom_action, reclaim_headroom_percent, free_page_reporting,
		compaction_proactiveness;
	_Atomic uint64_t counters[NR_COUNTERS];
};

/* An empty layout with default distances and no node bound to the host's. */
void pool_config_init(struct pool_config *config);
int pool_create(const struct pool_config *config, struct pool **created, struct error *error);
/* All guests must have been destroyed. */
void pool_destroy(struct pool *pool);

void pool_log(struct pool *pool, const char *format, ...) __attribute__((format(printf, 2, 3)));

static inline void pool_count(struct pool *pool, enum counter counter, uint64_t n)
{
	pool->counters[counter] += n;
}

static inline buddy_nodes_t pool_all_nodes(const struct pool *pool)
{
	return UINT64_MAX >> (BUDDY_MAX_NODES - pool->nr_nodes);
}

int pool_check_nodes(const struct pool *pool, buddy_nodes_t nodes, struct error *error);
/* The frames that online nodes among these manage, in zones up to highest_zone. */
uint64_t pool_managed(const struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone);
/* The free frames there that only movable requests can have. */
uint64_t pool_free_cma(struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone);

/* As buddy_alloc(), but retries an injected failure, which would pass for a shortage. */
int pool_alloc(struct pool *pool, const struct buddy_request *request, buddy_pfn_t *pfn);
/* Describes the block that holds *pfn and steps past it. Returns false at end. */
bool pool_next_block(struct pool *pool, buddy_pfn_t *pfn, buddy_pfn_t end,
		     struct buddy_frame_info *info);
/* Tells those who wait for frames. */
void pool_announce_freed(struct pool *pool);
/* Ends a batch of frees: empties this thread's cache, so that they merge, and announces them. */
void pool_frames_freed(struct pool *pool, uint64_t nr_frames);

/* Guests are found with a reference held, which guest_put() drops. */
struct guest *pool_get_guest(struct pool *pool, uint64_t owner);
/* Drops previous. Whoever leaves the loop early owns the reference. */
struct guest *pool_next_guest(struct pool *pool, struct guest *previous);
void guest_put(struct guest *guest);

#define for_each_guest(each, pool)                                                                 \
	for (struct guest * (each) = NULL; ((each) = pool_next_guest(pool, each));)

/* "guest vm0", "monitor", ... */
struct short_text pool_describe_owner(struct pool *pool, uint64_t owner);

#endif
