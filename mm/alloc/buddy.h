/*
 * A zoned buddy allocator with the behaviour of Linux's page allocator.
 *
 * Frame numbers go in and frame numbers come out: the library never touches a frame's bytes, and
 * asks its user to do so through struct buddy_ops. Nodes hold zones; zones hold free lists by order
 * and migrate type. Describe memory with a range allocator (struct buddy_ranges), then hand what is
 * left of it to buddy_create().
 *
 * Every function on a struct buddy may be called from any thread. No lock of the allocator is held
 * while a callback runs, so callbacks may allocate and free. Failure is a negative errno.
 */
#ifndef BUDDY_H
#define BUDDY_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define BUDDY_FRAME_SHIFT 12
#define BUDDY_MAX_ORDER 10
#define BUDDY_PAGEBLOCK_ORDER 9
#define BUDDY_MAX_NODES 64
#define BUDDY_MAX_PFN (UINT64_C(1) << 30) /* frame numbers are below this: 4 TiB */

typedef uint64_t buddy_pfn_t;
typedef uint64_t buddy_nodes_t; /* bit n stands for node n */

enum buddy_zone {
	BUDDY_ZONE_DMA,
	BUDDY_ZONE_DMA32,
	BUDDY_ZONE_NORMAL,
	BUDDY_ZONE_HIGHMEM,
	BUDDY_ZONE_MOVABLE,
	BUDDY_NR_ZONES
};

enum buddy_type {
	BUDDY_TYPE_UNMOVABLE,
	BUDDY_TYPE_MOVABLE,
	BUDDY_TYPE_RECLAIMABLE,
	BUDDY_TYPE_HIGHATOMIC,
	BUDDY_TYPE_CMA,
	BUDDY_TYPE_ISOLATE,
	BUDDY_NR_TYPES
};

const char *buddy_zone_name(enum buddy_zone zone); /* "DMA32" */
const char *buddy_type_name(enum buddy_type type); /* "Unmovable" */

/* Start-up: the range allocator. Addresses are bytes; one thread at a time. */

struct buddy_ranges;

struct buddy_ranges *buddy_ranges_create(void);
void buddy_ranges_destroy(struct buddy_ranges *ranges);
/* -EEXIST if it overlaps other memory, -ERANGE past BUDDY_MAX_PFN or BUDDY_MAX_NODES. */
int buddy_ranges_add(struct buddy_ranges *ranges, uint64_t start, uint64_t size, unsigned node);
/* Reservations may overlap each other and holes. A frame that one touches is not managed. */
int buddy_ranges_reserve(struct buddy_ranges *ranges, uint64_t start, uint64_t size);
/* Reserves the highest free range that is aligned and ends at or below limit, or -ENOMEM. */
int buddy_ranges_alloc(struct buddy_ranges *ranges, uint64_t size, uint64_t align, uint64_t limit,
		       uint64_t *start);

/* Requests */

enum buddy_flag {
	BUDDY_DMA = 1 << 0,
	BUDDY_DMA32 = 1 << 1,
	BUDDY_HIGHMEM = 1 << 2,
	BUDDY_MOVABLE = 1 << 3,
	BUDDY_WAIT = 1 << 4,
	BUDDY_IO = 1 << 5,
	BUDDY_FS = 1 << 6,
	BUDDY_HIGH = 1 << 7,
	BUDDY_MEMALLOC = 1 << 8,
	BUDDY_NOMEMALLOC = 1 << 9,
	BUDDY_NO_KSWAPD = 1 << 10,
	BUDDY_NORETRY = 1 << 11,
	BUDDY_REPEAT = 1 << 12,
	BUDDY_NOFAIL = 1 << 13,
	BUDDY_NOWARN = 1 << 14,
	BUDDY_THISNODE = 1 << 15,
	BUDDY_HARDWALL = 1 << 16,
	BUDDY_RECLAIMABLE = 1 << 17,
	BUDDY_WRITE = 1 << 18,
	BUDDY_COLD = 1 << 19,
	BUDDY_ZERO = 1 << 20,
	BUDDY_COMP = 1 << 21,

	BUDDY_NOWAIT = 0,
	BUDDY_ATOMIC = BUDDY_HIGH,
	BUDDY_NOIO = BUDDY_WAIT,
	BUDDY_NOFS = BUDDY_WAIT | BUDDY_IO,
	BUDDY_KERNEL = BUDDY_WAIT | BUDDY_IO | BUDDY_FS,
	BUDDY_USER = BUDDY_KERNEL | BUDDY_HARDWALL,
	BUDDY_HIGHUSER = BUDDY_USER | BUDDY_HIGHMEM,
	BUDDY_HIGHUSER_MOVABLE = BUDDY_HIGHUSER | BUDDY_MOVABLE,
	BUDDY_TRANSHUGE = BUDDY_HIGHUSER_MOVABLE | BUDDY_COMP | BUDDY_NOMEMALLOC | BUDDY_NORETRY |
			  BUDDY_NOWARN | BUDDY_NO_KSWAPD,
};

/* Lists the flags and flag sets: the index-th name ("highuser") and its bits, NULL past the end. */
const char *buddy_flag_at(unsigned index, unsigned *flags);
/* Writes flags as names: "highuser,zero". */
void buddy_flags_format(unsigned flags, char *text, size_t size);
/* Why these flags contradict each other, or NULL if they do not. */
const char *buddy_flags_conflict(unsigned flags);

enum buddy_policy {
	BUDDY_POLICY_LOCAL,      /* start at node */
	BUDDY_POLICY_PREFERRED,  /* start at the first of nodes */
	BUDDY_POLICY_BIND,       /* only nodes, nearest to node first */
	BUDDY_POLICY_INTERLEAVE, /* start at the (index modulo their number)-th of nodes */
};

/* The node whose turn it is under BUDDY_POLICY_INTERLEAVE. nodes must not be empty. */
unsigned buddy_nth_node(buddy_nodes_t nodes, uint64_t index);

/* All zero is a valid request: one unmovable frame from node 0, without waiting. */
struct buddy_request {
	unsigned order;
	unsigned flags;
	unsigned node; /* the caller's own */
	enum buddy_policy policy;
	buddy_nodes_t nodes;
	uint64_t index;
	buddy_nodes_t cpuset; /* outranks the policy; 0 allows every node */
	unsigned zone_limit;  /* 1 + the highest zone allowed, whatever the flags say; 0 for none */
	uint64_t owner;       /* recorded in the block; means nothing to the allocator */
	void *caller;         /* for the callbacks */
};

/* What a request in the slow path lacks, and where. */
struct buddy_shortage {
	const struct buddy_request *request;
	buddy_nodes_t nodes;
	enum buddy_zone highest_zone;
};

/* Any of these may be NULL. */
struct buddy_ops {
	/* Wake background reclaim on these nodes. Must not block. */
	void (*wake)(void *context, const struct buddy_shortage *shortage);
	/* Free what the request's flags allow. Returns the number of frames freed. */
	uint64_t (*reclaim)(void *context, const struct buddy_shortage *shortage);
	/* Try to make a free block of this order in one zone. Returns whether there is one. */
	bool (*compact)(void *context, unsigned node, enum buddy_zone zone, unsigned order,
			bool may_block);
	/*
	 * Positive: memory was freed, try again. 0: nothing to do. Negative: fail, even nofail.
	 * Above order 3, or with noretry, only nofail requests get here.
	 */
	int (*out_of_memory)(void *context, const struct buddy_shortage *shortage);
	void (*zero)(void *context, buddy_pfn_t pfn, uint64_t nr_frames);
	/* Debug mode: fill freed frames with a pattern, and say later whether it is intact. */
	void (*poison)(void *context, buddy_pfn_t pfn, uint64_t nr_frames);
	bool (*poison_intact)(void *context, buddy_pfn_t pfn, uint64_t nr_frames);
	/* A failure report or a bad frame state: lines of text, without the last newline. */
	void (*warn)(void *context, const char *text);
};

struct buddy_config {
	unsigned nr_nodes; /* a node need not have memory */
	/* 0 stands for the default: 10 on the diagonal, 20 elsewhere. */
	uint8_t distance[BUDDY_MAX_NODES][BUDDY_MAX_NODES];
	/* The frame at which each zone ends. 0: no DMA, no DMA32, and no HighMem above Normal. */
	buddy_pfn_t dma_end, dma32_end, normal_end;
	uint64_t movable_frames; /* taken from the top of memory */
	uint64_t cma_frames; /* rounded up to pageblocks, taken as high as they fit in one zone */
	const struct buddy_ops *ops;
	void *context;
};

struct buddy;

/* -EINVAL: zone ends out of order, or no memory. -ENOSPC: no room for Movable or CMA. */
int buddy_create(const struct buddy_ranges *ranges, const struct buddy_config *config,
		 struct buddy **created);
void buddy_destroy(struct buddy *buddy);

/* Allocating and freeing */

/* -EINVAL for a malformed request, -ENOMEM when the slow path gives up, -EAGAIN if injected. */
int buddy_alloc(struct buddy *buddy, const struct buddy_request *request, buddy_pfn_t *pfn);
/*
 * Drops a reference, and frees the block with the last one. Of the flags only BUDDY_COLD counts.
 * A double free, a wrong order or a bad state is reported through warn() and gives -EINVAL;
 * the block is never handed out again.
 */
int buddy_free(struct buddy *buddy, buddy_pfn_t pfn, unsigned order, unsigned flags);
/* Takes another reference to an allocated block. Any frame of a compound block stands for it. */
int buddy_get(struct buddy *buddy, buddy_pfn_t pfn);
/*
 * Turns an allocated block into single frames. Frame i gets the block's owner plus i.
 * -EBUSY while the block has more than one reference.
 */
int buddy_split(struct buddy *buddy, buddy_pfn_t pfn);
void buddy_set_owner(struct buddy *buddy, buddy_pfn_t pfn, uint64_t owner);
/* Empty the caches of every thread, or of the calling one. A thread that exits drains its own. */
void buddy_drain(struct buddy *buddy);
void buddy_drain_local(struct buddy *buddy);

/* Particular frames, for compaction, contiguous ranges and offlining */

/*
 * Allocates exactly this block, isolated or not, whatever the watermarks; -EBUSY unless all of it
 * is on the free lists. Of the request, order, owner, movable, reclaimable and comp count.
 */
int buddy_take(struct buddy *buddy, const struct buddy_request *request, buddy_pfn_t pfn);
/*
 * Turns the pageblocks that [start, end) touches to Isolate, in the zones that it touches, so that
 * what is or becomes free there stays free. -EBUSY, and no change, if one is isolated already.
 */
int buddy_isolate(struct buddy *buddy, buddy_pfn_t start, buddy_pfn_t end);
/* They become CMA again, or Movable. */
void buddy_unisolate(struct buddy *buddy, buddy_pfn_t start, buddy_pfn_t end);
/* The same for all of a node. */
int buddy_isolate_node(struct buddy *buddy, unsigned node);
/* An isolated node whose frames are all free (else -EBUSY) stops being managed. */
int buddy_offline_node(struct buddy *buddy, unsigned node);
/* Undoes buddy_isolate_node(), and buddy_offline_node() if that followed. */
void buddy_online_node(struct buddy *buddy, unsigned node);

/* Looking in. What is returned may be stale at once if other threads are at work. */

enum buddy_state {
	BUDDY_FRAME_HOLE,
	BUDDY_FRAME_RESERVED,
	BUDDY_FRAME_FREE,
	BUDDY_FRAME_CACHED, /* in a per-thread cache */
	BUDDY_FRAME_ALLOCATED,
	BUDDY_FRAME_GUARD,
	BUDDY_FRAME_BAD,
	BUDDY_FRAME_OFFLINE,
};

const char *buddy_state_name(enum buddy_state state); /* "free" */

struct buddy_frame_info {
	enum buddy_state state;
	buddy_pfn_t head; /* of the block that holds the frame; the frame itself if there is none */
	unsigned order;
	unsigned node;
	enum buddy_zone zone;
	enum buddy_type pageblock_type;
	/* Of an allocated block: */
	unsigned flags; /* movable, reclaimable, comp and write, as requested */
	unsigned refs;
	uint64_t owner;
};

void buddy_frame_info(struct buddy *buddy, buddy_pfn_t pfn, struct buddy_frame_info *info);
/* The node of a frame that is no hole. Takes no lock. */
unsigned buddy_node_of(const struct buddy *buddy, buddy_pfn_t pfn);
unsigned buddy_distance(const struct buddy *buddy, unsigned from, unsigned to);

struct buddy_zone_info {
	buddy_pfn_t start_pfn;
	uint64_t spanned, present, managed, cma;
	uint64_t free; /* on the lists, without isolated frames and those in caches */
	uint64_t min, low, high, boost; /* the boost comes on top of each mark */
	uint64_t protection[BUDDY_NR_ZONES];
	uint64_t nr_free[BUDDY_MAX_ORDER + 1]; /* blocks of each order */
};

void buddy_zone_info(struct buddy *buddy, unsigned node, enum buddy_zone kind,
		     struct buddy_zone_info *info);

/* What is counted in each zone. All but the last only grow. */
enum buddy_count {
	BUDDY_COUNT_ALLOCATED,  /* frames */
	BUDDY_COUNT_FREED,      /* frames */
	BUDDY_COUNT_HIT,        /* requests served here that preferred this node */
	BUDDY_COUNT_MISS,       /* requests served here that preferred another */
	BUDDY_COUNT_FOREIGN,    /* requests that preferred this zone and left its node */
	BUDDY_COUNT_INTERLEAVE, /* interleaved requests served by the node whose turn it was */
	BUDDY_COUNT_LOCAL,      /* requests served here for a caller on this node */
	BUDDY_COUNT_OTHER,      /* requests served here for a caller on another */
	BUDDY_COUNT_DIRTY,      /* frames now held with BUDDY_WRITE */
	BUDDY_NR_COUNTS
};

struct buddy_zone_stats {
	uint64_t counts[BUDDY_NR_COUNTS];
	uint64_t free_cma, free_highatomic, isolated, cached, guard, bad; /* frames */
	uint64_t nr_pageblocks[BUDDY_NR_TYPES];
	uint64_t nr_free[BUDDY_NR_TYPES][BUDDY_MAX_ORDER + 1]; /* blocks on each list */
	unsigned batch, cache_high, count_threshold;           /* of each thread's cache */
};

/* Exact, and so slower than buddy_zone_info(): it visits every thread's cache. */
void buddy_zone_stats(struct buddy *buddy, unsigned node, enum buddy_zone kind,
		      struct buddy_zone_stats *stats);

struct buddy_cache_info {
	unsigned thread; /* threads are numbered as they first use the instance */
	unsigned nr_frames;
};

/* Describes up to max of a zone's per-thread caches, and returns how many there are. */
size_t buddy_zone_caches(struct buddy *buddy, unsigned node, enum buddy_zone kind,
			 struct buddy_cache_info *caches, size_t max);
/*
 * Why a request of this order would fail, in thousandths: towards 0 for lack of memory, towards
 * 1000 for fragmentation. -1000 if a large enough block is free.
 */
int buddy_fragmentation_index(const struct buddy_zone_info *info, unsigned order);

unsigned buddy_nr_nodes(const struct buddy *buddy);
/* The node itself, then the others that have memory, as it tries them. Returns their number. */
unsigned buddy_fallback_order(const struct buddy *buddy, unsigned node,
			      unsigned order[BUDDY_MAX_NODES]);
/* The CMA area; start == end if there is none. */
void buddy_cma_range(const struct buddy *buddy, buddy_pfn_t *start, buddy_pfn_t *end);

enum buddy_mark {
	BUDDY_MARK_MIN,
	BUDDY_MARK_LOW,
	BUDDY_MARK_HIGH
};

/*
 * How many frames movable requests could take from these nodes, in zones up to highest_zone, before
 * every zone is down to its mark (boost and protection included). Takes no lock.
 */
uint64_t buddy_spare_frames(const struct buddy *buddy, buddy_nodes_t nodes,
			    enum buddy_zone highest_zone, enum buddy_mark mark);
/* Background reclaim has done what it can on a node: its watermark boost ends. */
void buddy_reclaim_done(struct buddy *buddy, unsigned node);

/* Recounts every list and counter. -EUCLEAN, with the first fault in message, if one is wrong. */
int buddy_check(struct buddy *buddy, char *message, size_t size);

/* Tunables, under Linux's names where it has one. Values are text, as in /proc/sys/vm. */

/* The index-th name and a line of help, NULL past the end. */
const char *buddy_tunable_at(unsigned index, const char **help);
int buddy_tunable_get(struct buddy *buddy, const char *name, char *value, size_t size);
/* -ENOENT for an unknown name, -EINVAL for a value that its help line rules out. */
int buddy_tunable_set(struct buddy *buddy, const char *name, const char *value);

/* Counters and tracing */

enum buddy_event {
	BUDDY_EVENT_ALLOC,
	BUDDY_EVENT_FREE,
	BUDDY_EVENT_STEAL,
	BUDDY_EVENT_RECLAIM,
	BUDDY_EVENT_COMPACT,
	BUDDY_EVENT_MIGRATE,
	BUDDY_EVENT_FAIL,
};

const char *buddy_event_name(enum buddy_event event); /* "steal" */

/* The index-th counter of the whole instance ("compact_stall") and its value, NULL past the end. */
const char *buddy_counter_at(const struct buddy *buddy, unsigned index, uint64_t *value);

#define BUDDY_TRACE_RECORDS 1024

struct buddy_trace_record {
	uint64_t sequence;
	uint64_t time_ns; /* since tracing was switched on */
	enum buddy_event event;
	unsigned order;
	unsigned node;
	enum buddy_zone zone; /* reclaim, fail: the highest allowed */
	buddy_pfn_t pfn;      /* alloc, free, steal, migrate */
	/*
	 * alloc, fail: the flags. steal: the type stolen from. reclaim: the frames freed.
	 * compact: whether it worked. migrate: the new frame.
	 */
	uint64_t detail;
};

/* Copies the latest records, at most max and oldest first, and returns their number. */
size_t buddy_trace_read(struct buddy *buddy, struct buddy_trace_record *records, size_t max);

/* Traces what background reclaim has freed. */
void buddy_note_reclaim(struct buddy *buddy, unsigned node, enum buddy_zone highest_zone,
			uint64_t nr_frames);
/* Counts and traces that the caller has moved the contents of a block to another. */
void buddy_note_migration(struct buddy *buddy, buddy_pfn_t from, buddy_pfn_t to, unsigned order);

#endif
