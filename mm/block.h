/*
 * The guest map: what is behind each page of a guest, kept by aligned 2 MiB blocks.
 *
 * A page is untouched (entry 0), resident in a frame, or in a swap slot. Apart from that it may be
 * ballooned: the guest has surrendered it, and its frame can be taken whenever that suits us.
 * A block is empty, huge (one order-9 frame and one host huge page) or split (an entry a page).
 * A parked block keeps its frames but has its host pages in the arena, so the next touch is seen.
 *
 * The host's page tables change only here, under the block's lock, together with the entries and
 * the frames' owners. The functions below expect that lock. No thread holds two.
 */
#ifndef MM_BLOCK_H
#define MM_BLOCK_H

#include "mm/arena.h"
#include "mm/guest.h"
#include "mm/page_mask.h"

typedef uint32_t entry_t;

#define ENTRY_FRAME (UINT32_C(1) << 31)
#define ENTRY_SWAP (UINT32_C(1) << 30)

struct block {
	pthread_mutex_t lock;
	entry_t huge;   /* that of the first page, or 0 */
	entry_t *pages; /* of a split block */
	struct page_mask ballooned;
	uint16_t nr_resident, nr_swapped;
	bool has_table;             /* the host may map it with small pages */
	bool unmapped;              /* the host refused to map it, so a touch would wait */
	bool spilled;               /* it got a frame away from home, for lack of room */
	bool young;                 /* touched since the clock hand passed */
	_Atomic uint64_t parked_ms; /* 0 unless parked */
};

static inline uint32_t entry_number(entry_t entry)
{
	return entry & (ENTRY_SWAP - 1);
}

static inline entry_t block_entry(const struct block *block, unsigned i)
{
	if (block->huge)
		return block->huge + i;
	return block->pages ? block->pages[i] : 0;
}

static inline uint64_t block_first_page(const struct guest *guest, const struct block *block)
{
	return (uint64_t)(block - guest->blocks) * BLOCK_PAGES;
}

static inline uint8_t *block_address(const struct guest *guest, const struct block *block,
				     unsigned i)
{
	return guest->base + (block_first_page(guest, block) + i) * PAGE_BYTES;
}

static inline bool block_is_untouched(const struct block *block)
{
	return !block->nr_resident && !block->nr_swapped && !mask_count(&block->ballooned);
}

static inline uint64_t guest_owner(const struct guest *guest, uint64_t page)
{
	return owner_make(HOLDER_GUEST + guest->id, page);
}

struct block *block_lock(struct guest *guest, uint64_t index);
/* For those who change nothing, so that a check of the guest's totals need not give up. */
struct block *block_lock_to_read(struct guest *guest, uint64_t index);
void block_unlock(struct block *block);

/* The pages whose entries are of a kind: ENTRY_FRAME or ENTRY_SWAP. */
struct page_mask block_pages_of_kind(const struct block *block, entry_t kind);
/* Finds the next pages of mask, from *i on, whose frames follow each other. Returns how many. */
unsigned block_next_run(const struct block *block, const struct page_mask *mask, unsigned *i);

/* Both keep the guest's counts and the frames' owners right; neither moves a page. */
void block_set_entry(struct guest *guest, struct block *block, unsigned i, entry_t entry);
void block_set_huge(struct guest *guest, struct block *block, entry_t entry);
/* Turns a huge block's frame into 512. The host splits its page when one of them moves. */
void block_split(struct guest *guest, struct block *block);

/* Moves the resident pages of mask into the guest's range, waking whoever waits for them. */
void block_move_in(struct guest *guest, struct block *block, const struct page_mask *mask);
/* Moves them out to the arena: all of them, or none if the host has one pinned. */
int block_move_out(struct guest *guest, struct block *block, const struct page_mask *mask);

int block_park(struct guest *guest, struct block *block);
void block_unpark(struct guest *guest, struct block *block);

/* Forgets the contents of these pages. Returns the number of frames freed. */
unsigned block_discard(struct guest *guest, struct block *block, const struct page_mask *mask);
/* Frees the frames of these pages, which are in the arena, and clears their entries. */
unsigned block_free_frames(struct guest *guest, struct block *block, const struct page_mask *mask);

#endif
