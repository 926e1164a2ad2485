/*
 * Throttling reclaim's waits. Reclaim sometimes waits for a guest: to inflate its balloon, to drop
 * pages that its snapshot has, or to touch a page that it still needs. Guests decide how long that
 * takes. So while reclaim has another way, all such waits share one budget of the pool. Time
 * refills it at 5%, and frames that guests deliver refill it at about the speed of a disk.
 */
#ifndef MM_RECLAIM_THROTTLE_H
#define MM_RECLAIM_THROTTLE_H

#include "mm/core/pool.h"

#define THROTTLE_BUDGET_MS 250

uint64_t throttle_left_ms(struct pool *pool);
void throttle_charge(struct pool *pool, uint64_t waited_ms);

#endif
