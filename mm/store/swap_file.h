/*
 * The swap file: page-sized slots after a one-page header that marks the file as ours. It is
 * scratch, and is removed at the end. What swap_store() accepts is on the disk, so a frame is
 * never given up for a page that is later found lost.
 */
#ifndef MM_STORE_SWAP_FILE_H
#define MM_STORE_SWAP_FILE_H

#include "mm/core/pool.h"

/* Creating and destroying do nothing for a pool without a swap file. */
int swap_create(struct pool *pool, struct error *error);
void swap_destroy(struct pool *pool);

/*
 * Writes up to nr_pages to adjacent slots, and returns how many, or an error. data must be
 * page-aligned, and contain no page of zeros.
 */
int swap_store(struct pool *pool, const void *data, unsigned nr_pages, uint32_t *slot);
int swap_read(struct pool *pool, uint32_t slot, void *data, unsigned nr_pages);
void swap_free(struct pool *pool, uint32_t slot);

/* The counts are 0 for a pool without a swap file. */
uint64_t swap_total_slots(const struct pool *pool);
uint64_t swap_used_slots(const struct pool *pool);
uint64_t swap_free_slots(const struct pool *pool);

/*
 * An audit for `check`, while slots come and go. Between its beginning and its end, the caller
 * claims each slot that a guest's map has. One that was in use all the while must be claimed
 * exactly once.
 */
void swap_audit_begin(struct pool *pool);
bool swap_audit_claim(struct pool *pool, uint32_t slot);
/* With `complete`, everything has been claimed, and the file is verified. */
int swap_audit_end(struct pool *pool, bool complete, struct error *error);

#endif
