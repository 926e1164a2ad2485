/*
 * The arena: an address for every frame of the pool, and the host pages that lie there.
 *
 * At its address in the arena, a frame is in one of three states:
 *   absent    no host page. The host has it, or it is in a guest's range (mapping.h)
 *   idle      a host page that nobody uses, and that may still contain its last user's data
 *   prepared  a host page that belongs to whoever allocated the frame
 *
 * These invariants keep one guest's bytes from another. arena_check() verifies them.
 *   1. An absent frame has no host page, so whatever is put there later starts as zeros.
 *   2. An idle page is all zeros unless its block is marked dirty.
 *   3. A prepared frame is not free: it is retired first.
 * Huge pages and page tables only affect speed. No state records them; the host is asked.
 *
 * The `scrub` worker returns idle pages to the host or, in a prefaulted arena, zeroes them. A run
 * of frames never crosses a block. Only the allocator's locks nest inside the arena's.
 */
#ifndef MM_BACKING_ARENA_H
#define MM_BACKING_ARENA_H

#include "mm/alloc/buddy.h"
#include "mm/backing/host.h"
#include "mm/backing/page_mask.h"

struct arena;

/* With BACKING_AUTO this succeeds without userfaultfd too, for a pool that runs no guests. */
int arena_create(enum backing kind, buddy_pfn_t end_pfn, bool prefault, struct arena **created,
		 struct error *error);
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

/* Takes frames from absent or idle to prepared. After a failure they are absent. */
must_check int arena_prepare(struct arena *arena, buddy_pfn_t pfn, unsigned nr_frames,
			     enum arena_contents contents);
/* Takes frames from prepared to idle. */
void arena_retire(struct arena *arena, buddy_pfn_t pfn, unsigned nr_frames);

/* Has the worker scrub idle pages without its delay, when nobody is about to reuse them. */
void arena_scrub_soon(struct arena *arena);
/*
 * These scrub the idle pages of any range at once. Releasing returns them to the host even if the
 * arena is prefaulted.
 */
void arena_zero(struct arena *arena, buddy_pfn_t pfn, uint64_t nr_frames);
void arena_release(struct arena *arena, buddy_pfn_t pfn, uint64_t nr_frames);
void arena_poison(struct arena *arena, buddy_pfn_t pfn, uint64_t nr_frames);
bool arena_poison_intact(struct arena *arena, buddy_pfn_t pfn, uint64_t nr_frames);

uint64_t arena_idle_frames(const struct arena *arena);
/* Whether it is worth asking the host for huge pages. */
bool arena_has_huge_pages(const struct arena *arena);
bool arena_is_prepared(struct arena *arena, buddy_pfn_t pfn);
int arena_check(struct arena *arena, struct buddy *buddy, struct error *error);

#endif
