/*
 * Finding the cold pages of a block, in a pool that has a store or of a clone.
 *
 * A probe deactivates a block, and sees what the guest touches. At first a touch brings all of a
 * huge block back, which costs one fault. If that keeps happening, some probes are by page: the
 * block is split, and each touch brings back only its page, or a few more if the guest goes in
 * order. What is left inactive is cold. A block that comes back entirely is collapsed again.
 *
 * The time that probes cost a guest is its debt, which the idle worker keeps to a small share.
 * Each function takes a locked block.
 */
#ifndef MM_RECLAIM_PROBE_H
#define MM_RECLAIM_PROBE_H

#include "mm/store/blocks.h"

/* The most that one fault brings back. */
#define PROBE_MAX_AHEAD 32u

/* Whether the next probe of it will be by page. */
bool probe_is_by_page(const struct block *block);
must_check int probe_begin(struct guest *guest, struct block *block);
/* Makes what is still inactive active again. */
void probe_end(struct guest *guest, struct block *block);
/* A fault on page i: makes it active if it is inactive, and with it what is likely to follow. */
void probe_touch(struct guest *guest, struct block *block, unsigned i);
/* How many pages a fault on page i should bring back. */
unsigned probe_pages_ahead(const struct block *block, unsigned i);
/* A fault is about to take pages of it from the store or the snapshot. */
void probe_note_refault(const struct guest *guest, struct block *block);
/* So many have come from the snapshot, and may be dropped again. */
void probe_note_loaded(struct block *block, unsigned nr_pages);

/* What is to become of inactive pages. Each does what those before it do. */
enum probe_goal {
	PROBE_DROP,   /* those that a clone's snapshot has */
	PROBE_STORE,  /* the others */
	PROBE_INSIST, /* as in struct store_request */
};

/* Leaves inactive what cannot go. */
struct store_outcome probe_store(struct guest *guest, struct block *block, enum probe_goal goal);
/* Whether its pages have lately had to stay, and would again. */
bool probe_is_rejected(const struct guest *guest, const struct block *block);
/*
 * Whether it has only a few pages, and has just had them back. A guest that gave those up
 * for each further frame would never get on, and never be paused.
 */
bool probe_would_thrash(const struct guest *guest, const struct block *block);

#endif
