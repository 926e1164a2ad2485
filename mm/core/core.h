/*
 * The public interface to pools and guests: their sizes, counters, events and addresses. Any thread
 * may use it.
 */
#ifndef MM_CORE_CORE_H
#define MM_CORE_CORE_H

#include "mm/backing/guest_page.h"
#include "mm/core/config.h"
#include "mm/core/counters.h"

struct pool;
struct guest;

/* Long operations report through this after each batch. Returning false interrupts them. */
struct progress {
	bool (*step)(struct progress *progress, uint64_t done, uint64_t total);
};

static inline bool progress_step(struct progress *progress, uint64_t done, uint64_t total)
{
	return !progress || progress->step(progress, done, total);
}

/* The pool */

/* A zone's frames, as they are while its node is online. */
struct zone_span {
	buddy_pfn_t start, end;
	uint64_t managed;
};

void pool_log(struct pool *pool, const char *format, ...) __attribute__((format(printf, 2, 3)));
struct buddy *pool_buddy(const struct pool *pool);
buddy_pfn_t pool_end_pfn(const struct pool *pool);
buddy_nodes_t pool_all_nodes(const struct pool *pool);
struct zone_span pool_zone(const struct pool *pool, unsigned node, enum buddy_zone zone);
uint64_t pool_counter(const struct pool *pool, enum counter counter);
bool pool_has_store(const struct pool *pool);
/* Describes the allocator's block that contains *pfn and steps past it. Returns false at end. */
bool pool_next_block(struct pool *pool, buddy_pfn_t *pfn, buddy_pfn_t end,
		     struct buddy_frame_info *info);

/*
 * A frame's owner has one of these kinds in its upper bits and, for a guest, a page in the lower.
 */
#define OWNER_SHIFT 40

enum owner_kind {
	OWNER_NONE, /* allocated, and not yet handed to its owner */
	OWNER_MONITOR,
	OWNER_CONTIG, /* the lower bits are the first frame of the range */
	OWNER_BOUNCE,
	OWNER_STORE,
	OWNER_GUEST /* plus the guest's id */
};

static inline uint64_t owner_make(uint64_t kind, uint64_t index)
{
	return kind << OWNER_SHIFT | index;
}

static inline unsigned owner_kind(uint64_t owner)
{
	return owner >> OWNER_SHIFT;
}

static inline uint64_t owner_index(uint64_t owner)
{
	return owner & (BIT(OWNER_SHIFT) - 1);
}

static inline guest_page_t owner_page(uint64_t owner)
{
	return guest_page(owner_index(owner));
}

/* "guest vm0", "monitor", ... */
struct short_text pool_describe_owner(struct pool *pool, uint64_t owner);

/* Takes a reference to the next guest, and drops that to previous. */
struct guest *pool_next_guest(struct pool *pool, struct guest *previous);
void guest_put(struct guest *guest);

/* A caller that leaves the loop early must call guest_put(). */
#define for_each_guest(each, pool)                                                                 \
	for (struct guest * (each) = NULL; ((each) = pool_next_guest(pool, each));)

/* A guest */

enum guest_event {
	GUEST_BALLOON_CHANGED,
	GUEST_PAUSED,  /* for memory: a fault waits, and nothing more can be reclaimed */
	GUEST_RESUMED, /* that fault has been served */
	GUEST_KILLED,  /* it cannot go on, and its owner must end it */
};

/* Called from any thread; must not block. */
typedef void guest_notify_fn(void *context, enum guest_event event, const char *message);

/* In pages. Inactive pages, and ballooned ones that have not been taken yet, are resident. */
enum guest_stat {
	STAT_RESIDENT,
	STAT_HUGE, /* in huge pages of the host's */
	STAT_INACTIVE,
	STAT_BALLOONED,
	STAT_SWAPPED,
	STAT_STORED,
	STAT_SAVED, /* only in the snapshot that it was started from */
	NR_STATS
};

const struct guest_config *guest_config(const struct guest *guest);
struct pool *guest_pool(const struct guest *guest);
unsigned guest_id(const struct guest *guest); /* below POOL_MAX_GUESTS */
uint64_t guest_stat(const struct guest *guest, enum guest_stat stat);
uint64_t guest_resident_on(const struct guest *guest, buddy_nodes_t nodes);
struct policy guest_policy(struct guest *guest);
/* The nodes that the guest may use at all. */
buddy_nodes_t guest_allowed_nodes(struct guest *guest);

/* A guest that the user has stopped cannot answer its balloon. */
void guest_set_stopped(struct guest *guest, bool stopped);
bool guest_is_paused_for_memory(const struct guest *guest);
/*
 * For a guest whose vCPUs have been halted: ends its faults with pages of zeros, so that its
 * threads can be joined.
 */
void guest_set_dying(struct guest *guest);
bool guest_is_dying(const struct guest *guest);
/* A guest may cause only a few lines in the log. Uses one up, and returns how many were left. */
unsigned guest_take_log_line(struct guest *guest);

/*
 * A guest's memory is a range of this process, in which pages are numbered from 0. The guest sees
 * them at the same addresses up to the hole below 4 GiB, and the rest above it.
 */
#define GUEST_HOLE_START (3 * GIB)
#define GUEST_HOLE_END (4 * GIB)

struct guest_extent {
	uint64_t address, size_bytes;
};

static inline uint64_t guest_page_address(guest_page_t page)
{
	uint64_t offset = page.nr * PAGE_BYTES;

	return offset < GUEST_HOLE_START ? offset : offset + GUEST_HOLE_END - GUEST_HOLE_START;
}

/* Where the guest sees a run of pages: in two pieces if the hole splits it. Returns how many. */
unsigned guest_extents(guest_page_t first, uint64_t nr_pages, struct guest_extent extents[2]);
/* Where the guest sees one of its NUMA nodes, or all its memory if it has no nodes. */
unsigned guest_node_extents(const struct guest *guest, unsigned node,
			    struct guest_extent extents[2]);
/*
 * The one check of a guest's address. NULL unless all of the span is RAM, in one piece. Touching it
 * can wait for as long as the pool is empty, so only the guest's own threads may do that.
 */
void *guest_span(const struct guest *guest, uint64_t address, uint64_t size);
guest_page_t guest_page_of(const struct guest *guest, const void *pointer);

#endif
