/*
 * Debugging aids: catching bad frees, poisoning, and fault injection. No lock is held on entry
 * unless it says so.
 */
#ifndef MM_ALLOC_DEBUG_H
#define MM_ALLOC_DEBUG_H

#include "mm/alloc/internal.h"

/* Reports a free that the frame's state does not allow, and retires its block. */
void buddy_debug_bad_free(struct buddy *buddy, buddy_pfn_t pfn, unsigned order);
/* Retires the block that holds a frame if it is in use, and the named block if that is free. */
void buddy_debug_retire(struct zone *zone, buddy_pfn_t pfn, unsigned order);

void buddy_poison_block(struct buddy *buddy, buddy_pfn_t pfn, unsigned order);
/* The block's contents no longer matter. Any lock may be held. */
void buddy_poison_forget(struct buddy *buddy, buddy_pfn_t pfn, unsigned order);
/* The slow half of block_is_sound(). */
bool buddy_poison_verify(struct buddy *buddy, buddy_pfn_t pfn, unsigned order);

/* Whether this request is to fail. */
bool buddy_inject_failure(struct buddy *buddy, const struct buddy_request *request);

/* For a block just allocated. One that was written to while free is reported and retired. */
static inline bool block_is_sound(struct buddy *buddy, buddy_pfn_t pfn, unsigned order)
{
	return likely(!peek(buddy->has_poisoned)) || buddy_poison_verify(buddy, pfn, order);
}

#endif
