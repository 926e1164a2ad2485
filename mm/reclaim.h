/*
 * Finding frames when nodes run short. The cheapest memory goes first:
 *   1. blocks backed ahead or held as reclaimable, pages that guests have already surrendered,
 *      and, for a request confined to low zones, guests' frames that can move higher
 *   2. the balloons of guests with memory to spare (steer.h)
 *   3. swap (evict.h)
 * and when all that fails, oom.h decides.
 *
 * Balloons take far longer to answer than a guest takes to fault, so the worker starts on them
 * while a node still has some headroom above its low watermark, and stops at twice that above high.
 */
#ifndef MM_RECLAIM_H
#define MM_RECLAIM_H

#include "mm/guest.h"

/* The allocator's callbacks, and the worker. */
void reclaim_wake(void *pool, const struct buddy_shortage *shortage);
uint64_t reclaim_direct(void *context, const struct buddy_shortage *shortage);
uint64_t reclaim_run(void *context);

/* The frames that these nodes keep free above low, to give balloons time to answer. */
uint64_t reclaim_headroom(const struct pool *pool, buddy_nodes_t nodes, enum buddy_zone zone);
/* Whether any of these nodes has been short within the last period_ms. */
bool reclaim_was_short(const struct pool *pool, buddy_nodes_t nodes, uint64_t period_ms);

/* What the guests could still ask for. Headroom beyond it would serve nobody. */
uint64_t reclaim_unbacked_pages(const struct pool *pool);
/* The frames above the low watermarks that a guest could have. */
uint64_t reclaim_spare_for(struct guest *guest);
/* Whether they would do even if all guests touched all their memory. */
bool reclaim_has_room_for_all(struct guest *guest);
/* After a fault: starts the worker if the guest's nodes have lost their headroom. */
void reclaim_watch(struct guest *guest);
/* One frame through the slow path. With may_starve, failure pauses or ends a guest. */
int reclaim_alloc_frame(struct guest *guest, uint64_t page, bool may_starve, buddy_pfn_t *pfn);
/* Whether the guest needs memory in order to give some back, and may go below min for it. */
bool reclaim_may_use_reserve(struct guest *guest);
/* Ballooned frames repay what it took. If it could get none, its allowance is used up. */
void reclaim_charge_reserve(struct guest *guest, uint64_t nr_frames);

/* Waits until frames are freed or the guest is abandoned. */
void reclaim_wait(struct guest *guest, uint64_t timeout_ms);
void reclaim_wake_waiters(struct pool *pool);

#endif
