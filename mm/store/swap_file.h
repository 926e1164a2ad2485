/*
 * The swap file: page-sized slots after a one-page header that marks the file as ours. It is
 * scratch, and is removed at the end. What swap_store() accepts is on the disk, so a frame is
 * never given up for a page that is later found lost.
 */
#ifndef MM_STORE_SWAP_FILE_H
#define MM_STORE_SWAP_FILE_H

#include "base/error.h"
#include "base/util.h"

struct swap;

int swap_create(const char *path, uint64_t size_bytes, struct swap **created, struct error *error);
void swap_destroy(struct swap *swap);
bool swap_is_in_memory(const struct swap *swap);

/*
 * data is page-aligned, and has no page of zeros. Stores up to nr_pages in adjacent slots; returns
 * how many, or an error.
 */
int swap_store(struct swap *swap, const void *data, unsigned nr_pages, uint32_t *slot);
int swap_read(struct swap *swap, uint32_t slot, void *data, unsigned nr_pages);
void swap_free(struct swap *swap, uint32_t slot);

uint64_t swap_total_slots(const struct swap *swap);
uint64_t swap_used_slots(const struct swap *swap);
/* 0 if swap is NULL. */
uint64_t swap_free_slots(const struct swap *swap);

/*
 * For `check`, while slots come and go. In between, the caller claims each slot that a guest's map
 * has. One that was in use all the while must be claimed exactly once.
 */
void swap_audit_begin(struct swap *swap);
bool swap_audit_claim(struct swap *swap, uint32_t slot);
/* With `complete`, everything has been claimed, and it judges the file. */
int swap_audit_end(struct swap *swap, bool complete, struct error *error);

#endif
