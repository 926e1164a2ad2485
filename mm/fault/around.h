/*
 * Fault-around. A fault costs far more than the move that serves it: two threads wake each other,
 * and the host clears a huge page only to throw it away before it tells us. So a guest that faults
 * on one untouched block after another gets the next few with each fault, while the pool has room
 * for every guest. The pool's `around` worker clears some of them on another CPU.
 */
#ifndef MM_FAULT_AROUND_H
#define MM_FAULT_AROUND_H

#include "mm/core/guest.h"

#define AROUND_MAX_BLOCKS 8

/* The run of blocks that a guest has last faulted on in order. Only its fault thread uses it. */
struct around {
	uint64_t start, end;
};

void around_create(struct pool *pool);

/* Call this before serving a fault in this block. It may back that block too. */
void fault_around(struct guest *guest, struct around *around, uint64_t block_index);

#endif
