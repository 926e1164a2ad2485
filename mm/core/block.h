/*
 * The guest map: what is behind each page of a guest, kept by aligned 2 MiB blocks.
 *
 * A page is in one of six states:
 *   untouched  it has no frame, and reads as zeros
 *   active     it has a frame, whose host page is in the guest's range
 *   inactive   it has a frame, whose host page is in the arena, so that the next touch is seen
 *   stored     it has a reference to a page in the store
 *   swapped    it has a slot of the swap file
 *   saved      it is as the backing snapshot has it. Its entry is 0, and a mask marks it
 * Apart from that it may be ballooned: surrendered, so that its frame can be taken at any time. A
 * block is empty, huge (one order-9 frame, all in one state) or split (an entry for each page).
 *
 * Invariants, whenever the block is not locked. mm/inspect/check.c verifies them.
 *   1. Exactly the active pages exist in the guest's range, until the guest is dying. So touching
 *      an active page under the block's lock never waits.
 *   2. A page's frame is allocated, is owned by that page, and is prepared if the page is inactive.
 *   3. The counts of the blocks match their entries, and add up to the guest's.
 *
 * This module keeps the entries; pages.h moves the host's pages with them. Functions that take a
 * block expect its lock. No thread holds two.
 */
#ifndef MM_CORE_BLOCK_H
#define MM_CORE_BLOCK_H

#include "mm/backing/mapping.h"
#include "mm/core/guest.h"

enum page_state {
	PAGE_UNTOUCHED,
	PAGE_STORED,
	PAGE_SWAPPED,
	PAGE_ACTIVE,
	PAGE_INACTIVE
};

/*
 * A page's entry: 0 if it is untouched, or else its state in the top bits and the number of its
 * frame, swap slot or store handle below them. The store has no handle 0.
 */
typedef uint32_t entry_t;

#define ENTRY_STATE_SHIFT 30
/* To free fewer frames than this, a huge block is not worth splitting. */
#define MIN_PAGES_TO_SPLIT (BLOCK_PAGES / 8)

/* What mm/reclaim knows of a block. It changes under the lock; the atomic part is read without. */
struct block_history {
	_Atomic uint64_t
		touched_ms;   /* when it proved to be in use; 0 if not since it was watched */
	uint64_t idle_due_ms; /* the idle worker leaves it alone until then */
	uint32_t evicted_at;  /* the guest's count of evicted pages when it last lost some */
	_Atomic uint32_t nr_duplicates; /* the store's count when that refused its pages */
	uint8_t nr_split_chances, idle_backoff;
	bool by_page, came_back;
};

/* How thoroughly reclaim has tried to store, or to drop, the inactive pages of a block. */
enum tried {
	TRIED_NOT,
	TRIED_WHOLE, /* some could go, but too few to split a huge block for */
	TRIED_ALL    /* none can go */
};

/* The files that are read or written under a block's lock. */
enum block_io {
	IO_SWAP = 1,
	IO_SNAPSHOT = 2
};

struct block {
	pthread_mutex_t lock;
	entry_t *pages; /* of a split block */
	entry_t huge;   /* of a huge block: its first page's entry; else 0 */
	uint32_t nr_swap_outs;
	_Atomic uint64_t watched_ms; /* since when reclaim has watched its inactive pages, or 0 */
	struct page_mask ballooned, saved;
	struct block_history history;
	struct writeback_entry *writeback_entry;
	_Atomic uint16_t stats[NR_STATS];
	/* An inactive page cannot change unseen, so these stay valid until block_forget_tries(). */
	_Atomic uint8_t store_tried, snapshot_tried;
	_Atomic uint8_t io;
	bool misplaced; /* it got a frame off its preferred nodes, for lack of room */
};

static inline entry_t entry_make(enum page_state state, uint32_t number)
{
	return (entry_t)(state - PAGE_STORED) << ENTRY_STATE_SHIFT | number;
}

static inline enum page_state entry_state(entry_t entry)
{
	return entry ? (entry >> ENTRY_STATE_SHIFT) + PAGE_STORED : PAGE_UNTOUCHED;
}

static inline uint32_t entry_number(entry_t entry)
{
	return entry & (BIT(ENTRY_STATE_SHIFT) - 1);
}

static inline bool entry_has_frame(entry_t entry)
{
	return entry_state(entry) >= PAGE_ACTIVE;
}

static inline entry_t block_entry(const struct block *block, unsigned i)
{
	if (block->huge)
		return block->huge + i;
	return block->pages ? block->pages[i] : 0;
}

static inline uint64_t block_index(const struct guest *guest, const struct block *block)
{
	return block - guest->blocks;
}

static inline guest_page_t block_page(const struct guest *guest, const struct block *block,
				      unsigned i)
{
	return guest_page(block_index(guest, block) * BLOCK_PAGES + i);
}

/* Without the block's lock, block_has_data() and block_is_untouched() are only hints. */
static inline bool block_has_data(const struct block *block)
{
	return block->stats[STAT_RESIDENT] || block->stats[STAT_SWAPPED] ||
	       block->stats[STAT_STORED] || block->stats[STAT_SAVED];
}

static inline bool block_is_untouched(const struct block *block)
{
	return !block_has_data(block) && !block->stats[STAT_BALLOONED];
}

static inline bool block_has_active_pages(const struct block *block)
{
	return block->stats[STAT_RESIDENT] > block->stats[STAT_INACTIVE];
}

/* The block has new inactive pages, or a device has written to one. */
static inline void block_forget_tries(struct block *block)
{
	block->store_tried = block->snapshot_tried = TRIED_NOT;
}

struct block *block_lock(struct guest *guest, uint64_t index);
/*
 * Returns NULL rather than wait for a thread that has the lock and is in one of these kinds of I/O.
 */
struct block *block_lock_unless(struct guest *guest, uint64_t index, enum block_io io);
void block_unlock(struct block *block);

struct page_mask block_pages_in(const struct block *block, enum page_state state);
struct page_mask block_resident_pages(const struct block *block);
/* Finds the next pages of mask, from *i on, that are in one state and in adjacent frames. */
unsigned block_next_run(const struct block *block, const struct page_mask *mask, unsigned *i);

#define for_each_frame_run(i, count, block, mask)                                                  \
	for (unsigned(i) = 0, (count); ((count) = block_next_run(block, mask, &(i)));              \
	     (i) += (count))

bool block_has_frames_in(const struct guest *guest, const struct block *block, buddy_nodes_t nodes,
			 enum buddy_zone highest_zone);
/* Where the bytes of a page that has a frame are now. */
uint8_t *block_page_bytes(const struct guest *guest, const struct block *block, unsigned i);
/* Returns those of `pages`, which all have frames, that are neither zeros nor ballooned. */
struct page_mask block_pages_worth_keeping(const struct guest *guest, const struct block *block,
					   const struct page_mask *pages);

/*
 * The functions below keep the counts and the frames' owners right. None allocates, frees or moves
 * a page.
 */

/*
 * Sets entries that count up from `entry`, or are all 0. Setting part of a huge block splits it
 * first.
 */
void block_set_entries(struct guest *guest, struct block *block, unsigned first, unsigned count,
		       entry_t entry);
/* Gives each page i of the mask entries[i], which has no frame. */
void block_set_each(struct guest *guest, struct block *block, const struct page_mask *mask,
		    const entry_t entries[BLOCK_PAGES]);
/* Sets the one entry of a block that is empty or huge. */
void block_set_huge(struct guest *guest, struct block *block, entry_t entry);
/* Sets watched_ms. It becomes 0 by itself when no page is inactive any more. */
void block_set_watched(struct guest *guest, struct block *block, uint64_t time_ms);
/* Records whether the host backs a huge block with a huge page. */
void block_set_host_huge(struct guest *guest, struct block *block, bool is_huge);
/* Turns a huge block's frame into 512. */
void block_split(struct guest *guest, struct block *block);
/* Marks or unmarks pages as ballooned. Returns how many have changed. */
unsigned block_set_ballooned(struct guest *guest, struct block *block, const struct page_mask *mask,
			     bool ballooned);
/* Pages that become saved must be untouched. */
void block_set_saved(struct guest *guest, struct block *block, const struct page_mask *mask,
		     bool saved);

#endif
