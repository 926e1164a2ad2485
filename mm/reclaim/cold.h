/*
 * Finding cold blocks. Each guest has a clock hand, which goes round its resident blocks and keeps
 * a quarter of them watched (watch.h). A block is cold once it has stayed inactive for long enough:
 * 50 ms at the default weight (workingset.h), and in proportion for a greater one. Of several cold
 * blocks, the oldest for its weight goes first.
 *
 * One search looks at only a few guests and blocks, so its work does not grow with either number.
 */
#ifndef MM_RECLAIM_COLD_H
#define MM_RECLAIM_COLD_H

#include "mm/reclaim/pageout.h"

#define MIN_COLD_MS 50

struct victim {
	struct guest *guest;
	uint64_t block_index;
	uint64_t cold_ms; /* when it is cold, which may be yet to come */
	double rank;
};

/* Finds the coldest watched block, and takes a reference to its guest. */
bool cold_find(struct pool *pool, struct pageout *pageout, struct victim *victim);
/* The same within one guest, to which the caller has a reference. */
bool cold_find_in(struct guest *guest, struct pageout *pageout, struct victim *victim);

#endif
