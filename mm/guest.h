/*
 * A guest's memory: a range of this process in which every resident page is a frame of the pool.
 *
 * Pages are numbered from 0 through the range. The guest sees them at the same addresses up to the
 * hole below 4 GiB, and the rest above it. block.h has the map from pages to frames.
 *
 * Touching the range can wait for as long as the pool is empty. The guest's own vCPU and device
 * threads may do so; anyone else uses guest_read() and guest_write(), which never wait for ever.
 */
#ifndef MM_GUEST_H
#define MM_GUEST_H

#include "mm/ahead.h"
#include "mm/balloon.h"
#include "mm/placement.h"
#include "mm/pool.h"

#define GUEST_NAME_MAX 32
#define GUEST_MAX_NODES 16
#define GUEST_HOLE_START (3 * GIB)
#define GUEST_HOLE_END (4 * GIB)
#define GUEST_DEFAULT_SHARES 100
#define GUEST_ANY_NODE BUDDY_MAX_NODES

/* A NUMA node that the guest sees. They follow each other through its pages. */
struct guest_node {
	uint64_t nr_pages;
	unsigned pool_node; /* GUEST_ANY_NODE: the pool's nodes are dealt out in turn */
};

struct guest_config {
	char name[GUEST_NAME_MAX + 1];
	uint64_t nr_pages;
	uint64_t min_pages; /* what reclaim must leave it */
	unsigned shares;
	struct policy policy;
	buddy_nodes_t mems; /* 0 allows every node */
	enum buddy_zone highest_zone;
	struct guest_node nodes[GUEST_MAX_NODES];
	unsigned nr_nodes;
	bool populate, pin;
};

enum guest_event {
	GUEST_BALLOON_CHANGED,
	GUEST_STARVED, /* a fault waits and nothing more can be reclaimed */
	GUEST_FED,     /* that fault has been served */
	GUEST_LOST,    /* it cannot go on, and its owner must end it */
};

/* Called from any thread; must not block. */
typedef void guest_notify_fn(void *context, enum guest_event event, const char *message);

struct guest {
	struct pool *pool;
	struct guest_config config;
	unsigned id;
	unsigned refs; /* under pool->guests_lock */
	bool released; /* only the thread that owns the guest uses this */
	guest_notify_fn *notify;
	void *notify_context;

	uint8_t *base;
	struct block *blocks;
	uint64_t nr_blocks;

	pthread_mutex_t placement_lock; /* config.policy */
	struct balloon balloon;
	struct sweep sweep;
	struct loan loan;

	int uffd, stop_doorbell;
	struct thread fault_thread;
	_Atomic bool stopped;   /* by the user, so its balloon cannot answer */
	_Atomic bool starved;   /* between GUEST_STARVED and GUEST_FED */
	_Atomic bool ending;    /* its frames will soon be free, and it gets no more */
	_Atomic bool abandoned; /* and it has been halted, so its faults can be ended with zeros */
	_Atomic bool untidy;    /* a block may want repair, or to go home */
	_Atomic uint64_t reserve_used;  /* frames taken from below min, and not yet paid back */
	_Atomic uint64_t clock_hand;    /* the next block that evict.c looks at */
	_Atomic unsigned nr_complaints; /* lines that its devices have logged, over all its boots */
	_Atomic uint64_t nr_changes;    /* how often a block was locked to be changed */

	/* In pages. Parked pages, and ballooned ones that have not been taken yet, are resident. */
	_Atomic uint64_t nr_resident, nr_huge, nr_ballooned, nr_swapped, nr_parked;
	_Atomic uint64_t nr_resident_on[BUDDY_MAX_NODES];
};

/* Refuses a guest whose guaranteed memory does not fit. */
int guest_create(struct pool *pool, const struct guest_config *config, guest_notify_fn *notify,
		 void *notify_context, struct guest **created, struct error *error);
/* Sends GUEST_LOST, so that its owner ends it. Returns false if it is ending already. */
bool guest_lose(struct guest *guest, const char *message);
/* Lets threads that wait in a fault go on, with zeros, so that they can be joined. */
void guest_abandon(struct guest *guest);
/* These three need nothing to be touching the range. A reset leaves memory that is all zeros. */
int guest_reset(struct guest *guest, struct error *error);
/* Returns its frames and guarantees. The struct can still be read, until it is destroyed. */
void guest_release(struct guest *guest);
void guest_destroy(struct guest *guest);

static inline uint64_t guest_page_address(uint64_t page)
{
	uint64_t offset = page * PAGE_BYTES;

	return offset < GUEST_HOLE_START ? offset : offset + GUEST_HOLE_END - GUEST_HOLE_START;
}

struct guest_extent {
	uint64_t address, size_bytes;
};

/* Where the guest sees a run of pages: in two pieces if the hole splits it. Returns how many. */
unsigned guest_extents(uint64_t first_page, uint64_t nr_pages, struct guest_extent extents[2]);

/* The same for one of its nodes; for all its memory, if it has none. */
unsigned guest_node_extents(const struct guest *guest, unsigned node,
			    struct guest_extent extents[2]);

/* The one check of a guest's address. NULL unless all of the span is RAM, in one piece. */
void *guest_span(const struct guest *guest, uint64_t address, uint64_t size);

static inline uint64_t guest_page_of(const struct guest *guest, const void *pointer)
{
	return ((const uint8_t *)pointer - guest->base) / PAGE_BYTES;
}

/* Reading backs nothing. Writing fails with a message when no frame can be found. */
int guest_read(struct guest *guest, uint64_t address, void *data, size_t size, struct error *error);
int guest_write(struct guest *guest, uint64_t address, const void *data, size_t size,
		struct error *error);

/* For the guest's own threads alone: waits until a span is backed. */
void guest_touch(const uint8_t *span, size_t size);
/* Never waits for memory: -EAGAIN if a page of the span has no frame. */
int guest_try_write(struct guest *guest, uint8_t *span, const uint8_t *data, size_t size);

uint64_t guest_resident_on(const struct guest *guest, buddy_nodes_t nodes);

#endif
