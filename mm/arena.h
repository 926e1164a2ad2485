/*
 * The arena: an address for every frame of the pool, and the host pages that lie there.
 *
 * The host page of a frame is in one of four places:
 *   absent    the host has it; the address must not be touched
 *   idle      here, unused, and perhaps still holding its last user's data
 *   prepared  here, in the hands of whoever allocated the frame
 *   away      in a guest's range
 * arena_prepare() leads from the first two to the third, and arena_retire() back to idle.
 * arena_scrub() returns idle pages to the host or, in a prefaulted arena, zeroes them.
 *
 * A run of frames never crosses a block. A run that is a whole block is one host huge page.
 * Two rules keep one guest's bytes from another:
 *   - a free frame has a host page only if it is idle, and then it is zeros unless marked dirty
 *   - a block that was ever handled in parts has a page table, until it is mapped afresh
 * The arena's locks are innermost, and none is held while a page is being prepared.
 */
#ifndef MM_ARENA_H
#define MM_ARENA_H

#include "mm/alloc/buddy.h"
#include "mm/base/error.h"
#include "mm/page_mask.h"

struct arena;

/* Works without userfaultfd too, for a pool that is only studied: no page can then leave it. */
int arena_create(buddy_pfn_t end_pfn, bool prefault, struct arena **created, struct error *error);
void arena_destroy(struct arena *arena);
/* At start-up: makes the blocks that these frames touch come from one node of the host. */
int arena_bind(struct arena *arena, buddy_pfn_t start, buddy_pfn_t end, unsigned host_node,
	       struct error *error);
/* Makes the whole blocks within these unused frames resident, if the arena is prefaulted. */
int arena_prefault(struct arena *arena, buddy_pfn_t start, buddy_pfn_t end);

uint8_t *arena_address(const struct arena *arena, buddy_pfn_t pfn);

enum arena_contents {
	ARENA_ZEROED,
	ARENA_ANY /* the caller overwrites every byte */
};

int arena_prepare(struct arena *arena, buddy_pfn_t pfn, unsigned nr_frames,
		  enum arena_contents contents);
/* Moves pages back from a guest's range, as uffd_move() does. They arrive prepared. */
int arena_receive(struct arena *arena, buddy_pfn_t pfn, uint8_t *from, unsigned nr_frames,
		  bool huge, size_t *moved_bytes);
/*
 * Returns these pages of any block-aligned range to the host, with one TLB flush where the host
 * can. Their frames are then absent.
 */
void arena_drop(const struct arena *arena, uint8_t *block_start, const struct page_mask *pages);
/* Call it before the frames are freed. */
void arena_retire(struct arena *arena, buddy_pfn_t pfn, unsigned nr_frames);
/* The same for a whole block that holds only zeros, and so need not wait to be scrubbed. */
void arena_retire_zeros(struct arena *arena, buddy_pfn_t pfn);

/* Scrubs what has been idle for a while. Returns the ms until there is more to do, or NEVER. */
uint64_t arena_scrub(struct arena *arena);
/* For any range of frames: scrub now, or return to the host now even if prefaulted. */
void arena_zero(struct arena *arena, buddy_pfn_t pfn, uint64_t nr_frames);
void arena_release(struct arena *arena, buddy_pfn_t pfn, uint64_t nr_frames);
void arena_poison(struct arena *arena, buddy_pfn_t pfn, uint64_t nr_frames);
bool arena_poison_intact(struct arena *arena, buddy_pfn_t pfn, uint64_t nr_frames);

/* Checks the two rules above against the host's page tables. */
int arena_check(struct arena *arena, struct buddy *buddy, struct error *error);

uint64_t arena_idle_frames(const struct arena *arena);
uint64_t arena_unscrubbed_blocks(const struct arena *arena);

#endif
