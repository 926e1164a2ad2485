/*
 * Reclaim finds frames when nodes run short. The cheapest memory goes first:
 *   - reclaimable holds, pages that guests have already surrendered, and, for a request
 *     confined to low zones, guests' frames that can move higher
 *   - the balloons of guests with memory to spare (mm/balloon/policy.h)
 *   - eviction (evict.h): back to a clone's snapshot, into the store, and to swap
 * The `reclaim` worker does this from below the low watermark. A request that finds a zone at min
 * does it itself, which is direct reclaim. When that frees nothing, oom.h decides.
 *
 * Five rules hold for every source. tests/unit/mm/liveness_test.c and rules_test.c check them.
 *   1. The pool is out of memory only after a fresh pass over every source has freed no frame.
 *      Ages, refaults and shares set the order of the work, and never that verdict. A full
 *      store (evict.h) is no source, and nor is the last block above a guarantee.
 *   2. Progress is frames freed. A guest's charge is the frames and swap slots that ending it
 *      would free.
 *   3. A share of the pool is a share of what reclaim could take there (pool_reclaimable()): not of
 *      guarantees, pins or other zones.
 *   4. The store depends on no reserve that others can take. When the pool has no frame for it, it
 *      keeps the frame of the page that it is storing.
 *   5. A guest's snapshot is read only by its own threads, and no other guest waits behind them.
 */
#ifndef MM_RECLAIM_RECLAIM_H
#define MM_RECLAIM_RECLAIM_H

#include "mm/core/guest.h"

void reclaim_create(struct pool *pool);
int reclaim_attach(struct guest *guest, struct error *error);
void reclaim_detach(struct guest *guest);

/* The allocator's callbacks. */
void reclaim_wake(void *pool, const struct buddy_shortage *shortage);
uint64_t reclaim_direct(void *context, const struct buddy_shortage *shortage);

/* Whether a balloon, or the end of a guest, may soon free frames there. guest may be NULL. */
bool reclaim_has_hope(struct pool *pool, buddy_nodes_t nodes, const struct guest *guest);
/* After a fault: starts the workers if the guest's nodes have lost their headroom. */
void reclaim_watch(struct guest *guest);

#endif
