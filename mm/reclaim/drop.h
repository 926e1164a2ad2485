/*
 * Dropping a clone's clean pages, which are those that its backing snapshot has too. That reads the
 * snapshot, which may be on a slow or hung file system. So whoever evicts only asks, and the
 * clone's own `drop` thread does the work. That thread never waits for a frame.
 */
#ifndef MM_RECLAIM_DROP_H
#define MM_RECLAIM_DROP_H

#include "mm/reclaim/isolate.h"

/* Nobody waits for a request that is older than this. */
#define DROP_TIMEOUT_MS 1000

int drop_create(struct guest *guest, struct error *error);
void drop_destroy(struct guest *guest);

/*
 * Returns the frames freed, -EINPROGRESS if wait_ms was not enough, or -EBUSY if an earlier request
 * or the host was in the way. The caller holds no block.
 */
int drop_clean_pages(struct guest *guest, uint64_t block_index, struct isolate_mode mode,
		     uint64_t wait_ms);

#endif
