/*
 * A mapping is the range of this process's addresses that is a guest's memory. There are two ways
 * of getting pages into it and out of it:
 *   move  takes a host page from one address to another. A huge page moves as one
 *   copy  makes a new host page and drops the old one. It write-protects a page to take it out,
 *         and has the host rebuild huge pages
 * Every move flushes the TLB of every CPU that runs any guest, so small runs are filled by copy
 * under both.
 *
 * While a page is in the range, its frame is absent from the arena. A touch of any other page waits
 * until mapping_wake(). The caller serialises the calls for each 2 MiB block.
 */
#ifndef MM_BACKING_MAPPING_H
#define MM_BACKING_MAPPING_H

#include "mm/backing/arena.h"
#include "mm/backing/guest_page.h"

struct mapping;

/* Pages of one block, and the frames behind them. */
struct run {
	guest_page_t page;
	buddy_pfn_t pfn;
	unsigned count;
};

int mapping_create(struct arena *arena, uint64_t nr_blocks, struct mapping **created,
		   struct error *error);
void mapping_destroy(struct mapping *mapping);
uint8_t *mapping_base(const struct mapping *mapping);

/* The host may refuse part of a run. These return how many pages, from the first on, are done. */

/* Backs pages with new frames, which get a copy of data, or zeros if that is NULL. */
must_check unsigned mapping_fill(struct mapping *mapping, struct run run, const uint8_t *data);
/* Takes pages out to the arena, where their frames are then prepared; and brings them back. */
must_check unsigned mapping_detach(struct mapping *mapping, struct run run);
must_check unsigned mapping_attach(struct mapping *mapping, struct run run);

/* Whether the host pages of a run that is to be discarded are worth detaching and retiring. */
bool mapping_recycles(const struct mapping *mapping, unsigned nr_pages);
/* Returns these pages of a block to the host. With ALL_PAGES, newer hosts free its page table. */
void mapping_drop(struct mapping *mapping, uint64_t block_index, const struct page_mask *pages);

/* For a block with all its pages here: whether it is one huge page, after asking for one. */
bool mapping_make_huge(struct mapping *mapping, uint64_t block_index);
/* Whether the block of these prepared frames is one huge page. */
bool mapping_is_huge_in_arena(const struct mapping *mapping, buddy_pfn_t pfn);
/* What the host has in memory of a block. It may have swapped out the other pages itself. */
struct page_mask mapping_resident_pages(const struct mapping *mapping, uint64_t block_index);

/* Readable when a fault waits. */
int mapping_fault_fd(const struct mapping *mapping);
/* Takes the next waiting fault. Returns false if there is none. */
bool mapping_next_fault(struct mapping *mapping, guest_page_t *page);
void mapping_wake(struct mapping *mapping, guest_page_t page);
/* Ends a fault with a page of zeros that has no frame. Only mapping_drop() may follow. */
void mapping_wake_with_zeros(struct mapping *mapping, guest_page_t page);

#endif
