/*
 * The number of a page within its guest's memory, counted from 0 and without the hole below 4 GiB.
 * It is a structure so that the compiler tells it from the number of a frame (buddy_pfn_t).
 */
#ifndef MM_BACKING_GUEST_PAGE_H
#define MM_BACKING_GUEST_PAGE_H

#include "base/util.h"

typedef struct {
	uint64_t nr;
} guest_page_t;

static inline guest_page_t guest_page(uint64_t nr)
{
	return (guest_page_t){ nr };
}

static inline uint64_t page_block_index(guest_page_t page)
{
	return page.nr / BLOCK_PAGES;
}

static inline unsigned page_in_block(guest_page_t page)
{
	return page.nr % BLOCK_PAGES;
}

#endif
