/* The arena's structures, which arena.c, scrub.c and mapping.c share. */
#ifndef MM_BACKING_INTERNAL_H
#define MM_BACKING_INTERNAL_H

#include <assert.h>

#include "base/bitmap.h"
#include "base/thread.h"
#include "mm/backing/arena.h"
#include "mm/backing/host_pages.h"

#define NR_ARENA_LOCKS 64
#define NO_BLOCK UINT64_MAX

/*
 * One 2 MiB block of the arena, under arena_lock(). A frame is marked prepared before its host page
 * arrives, and the page leaves before the mark is cleared.
 */
struct arena_block {
	struct page_mask idle, prepared;
	uint64_t retired_ms;
	bool dirty;        /* idle pages may hold data */
	uint8_t host_node; /* plus one; 0 if any will do. Fixed at start-up */
};

struct arena {
	enum backing kind;
	uint8_t *base;
	uint64_t nr_blocks;
	int uffd, pidfd, pagemap_fd;
	bool prefault, has_huge_pages;
	struct host_policy default_policy;
	uint8_t *zeros; /* a block that is only ever read, and so is never resident */

	struct arena_block *blocks;
	pthread_mutex_t locks[NR_ARENA_LOCKS];
	_Atomic uint64_t last_retired_block, nr_idle;

	struct worker scrub_worker;
	bitmap_word_t *dirty_blocks;
	_Atomic bool scrub_scheduled, scrub_soon;
};

static inline pthread_mutex_t *arena_lock_of(struct arena *arena, const struct arena_block *block)
{
	return &arena->locks[(block - arena->blocks) % NR_ARENA_LOCKS];
}

static inline struct arena_block *arena_lock(struct arena *arena, buddy_pfn_t pfn)
{
	assert(pfn / BLOCK_PAGES < arena->nr_blocks);
	struct arena_block *block = &arena->blocks[pfn / BLOCK_PAGES];

	pthread_mutex_lock(arena_lock_of(arena, block));
	return block;
}

static inline void arena_unlock(struct arena *arena, const struct arena_block *block)
{
	pthread_mutex_unlock(arena_lock_of(arena, block));
}

static inline buddy_pfn_t arena_first_frame(const struct arena *arena,
					    const struct arena_block *block)
{
	return (buddy_pfn_t)(block - arena->blocks) * BLOCK_PAGES;
}

static inline unsigned frames_in_block(buddy_pfn_t pfn, buddy_pfn_t end)
{
	return MIN(end - pfn, BLOCK_PAGES - pfn % BLOCK_PAGES);
}

/* With the block locked: */
void arena_set_idle(struct arena *arena, struct arena_block *block, unsigned first, unsigned count,
		    bool idle);
void arena_scrub_block(struct arena *arena, struct arena_block *block, bool keep_resident);

/* Marks frames prepared or absent, for a caller that moves their host pages itself. */
void arena_set_prepared(struct arena *arena, buddy_pfn_t pfn, unsigned nr_frames, bool prepared);
/* Takes frames from absent or idle to absent. */
void arena_vacate(struct arena *arena, buddy_pfn_t pfn, unsigned nr_frames);
/* Locks a block whose idle huge page can stand in for that of this one, or returns NULL. */
struct arena_block *arena_lock_donor(struct arena *arena, buddy_pfn_t pfn);
/* Whether the block is one huge page, after asking the host to make it one if need be. */
bool arena_make_huge(const struct arena *arena, uint8_t *block);

void arena_schedule_scrub(struct arena *arena);
uint64_t arena_scrub(void *context);

#endif
