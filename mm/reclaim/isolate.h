/*
 * Isolation for eviction: choosing the pages of a block that may go, and making exactly those
 * inactive.
 */
#ifndef MM_RECLAIM_ISOLATE_H
#define MM_RECLAIM_ISOLATE_H

#include "mm/core/block.h"

/* Which pages of a block an eviction takes, besides the inactive ones. */
struct isolate_mode {
	bool active;
	bool recent; /* see workingset_recent_pages() */
	bool split;  /* it splits a huge block for any gain */
};

/*
 * How many pages a guest may lose: those above its guarantee. None may go while it is pinned, is
 * being populated, or has just been killed.
 */
uint64_t isolate_max_pages(const struct guest *guest);
/* Whether the block has frames, and its guest can do without them all. Needs no lock. */
bool isolate_is_allowed(const struct guest *guest, const struct block *block);
/*
 * Isolates pages of a locked block. Returns 0 if that is not allowed, or -EBUSY if the host or
 * another eviction is in the way. Otherwise it returns a number of pages to give to isolate_end()
 * after the eviction.
 */
must_check int isolate_pages(struct guest *guest, struct block *block, struct isolate_mode mode);
void isolate_end(struct guest *guest, int nr_pages);

#endif
