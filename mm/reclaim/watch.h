/*
 * Finding out which pages are in use. The host does not tell us which pages a guest uses, so
 * reclaim watches blocks: it deactivates one, and sees what the guest touches. A touch costs one
 * fault and no I/O. What stays is cold.
 *
 * A touch brings back all of a huge block, so one hot page can hide 511 cold ones. When memory is
 * worth the cost, some watches are by page: a touch splits the block and brings back only its page,
 * or a few more if the guest goes in order. A block that comes back entirely is collapsed again.
 *
 * The time that all this costs a guest is its overhead. Functions that take a block expect its
 * lock.
 */
#ifndef MM_RECLAIM_WATCH_H
#define MM_RECLAIM_WATCH_H

#include "mm/core/block.h"

/* The most that one fault brings back. */
#define MAX_PAGES_AHEAD 32u

/* Deactivates a block and starts watching it. Returns false if the host refused. */
bool watch_begin(struct guest *guest, struct block *block, bool may_split);
/* Makes what is still inactive active again. */
void watch_cancel(struct guest *guest, struct block *block);
/* A fault on page i: makes it active if it is inactive, and with it what is likely to follow. */
void watch_touch(struct guest *guest, struct block *block, unsigned i);
/* How many pages a fault on page i should bring back. */
unsigned watch_pages_ahead(const struct block *block, unsigned i);
/* Whether the guest's overhead has lately been within this share of its time. */
bool watch_is_affordable(struct guest *guest, unsigned percent);

/*
 * The idle worker's back-off: it leaves a block alone for longer each time that watching it was in
 * vain.
 */
void watch_note_stored(struct guest *guest, struct block *block, bool any_page_left);
void watch_note_refault(struct guest *guest, struct block *block);

#endif
