/*
 * Finding frames when nodes run short. The cheapest memory goes first:
 *   1. blocks held as reclaimable, pages that guests have already surrendered, and, for a request
 *      confined to low zones, guests' frames that can move higher
 *   2. the balloons of guests with memory to spare (mm/balloon/policy.h)
 *   3. the store, and then swap (evict.h)
 * and when all that fails, oom.h decides. The `reclaim` worker does this from below the low
 * watermark; a request that finds a zone at min does it itself.
 */
#ifndef MM_RECLAIM_RECLAIM_H
#define MM_RECLAIM_RECLAIM_H

#include "mm/core/guest.h"

void reclaim_create(struct pool *pool);
int reclaim_start(struct pool *pool, struct error *error);
void reclaim_stop(struct pool *pool);
void reclaim_destroy(struct pool *pool);

/* The allocator's callbacks. */
void reclaim_wake(void *pool, const struct buddy_shortage *shortage);
uint64_t reclaim_direct(void *context, const struct buddy_shortage *shortage);

/* After a fault: starts the workers if the guest's nodes have lost their headroom. */
void reclaim_watch(struct guest *guest);

#endif
