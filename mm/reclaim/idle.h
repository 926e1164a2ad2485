/*
 * Idle page tracking, which stores pages even without a shortage. With idle_seconds set, the `idle`
 * worker watches every guest's blocks in turn, and stores what stays inactive for that long.
 */
#ifndef MM_RECLAIM_IDLE_H
#define MM_RECLAIM_IDLE_H

#include "mm/core/core.h"

void idle_create(struct pool *pool);
/* Wakes the worker, after idle_seconds has changed or a guest has been added. */
void idle_wake(struct pool *pool);

/*
 * Stores as many of a guest's pages as it can, at once. Counts the pages that gave up their frames.
 */
int idle_store_guest(struct guest *guest, uint64_t *nr_pages, struct progress *progress,
		     struct error *error);

#endif
