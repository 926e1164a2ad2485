/*
 * The memory manager, as devices/ and vmm/ see it. struct pool and struct guest are opaque here.
 * docs/architecture.md describes its layers; each header below is the public part of one.
 */
#ifndef MM_MM_H
#define MM_MM_H

#include "mm/backing/host.h"
#include "mm/backing/host_memory.h"
#include "mm/balloon/balloon.h"
#include "mm/core/core.h"
#include "mm/fault/access.h"
#include "mm/inspect/holds.h"
#include "mm/inspect/inspect.h"
#include "mm/migrate/migrate.h"
#include "mm/reclaim/idle.h"

int pool_create(const struct pool_config *config, struct pool **created, struct error *error);
/* All guests must have been destroyed. */
void pool_destroy(struct pool *pool);
/* Takes what balloons have surrendered, and then compacts every zone of these nodes. */
int pool_compact(struct pool *pool, buddy_nodes_t nodes, uint64_t *nr_moved,
		 struct progress *progress, struct error *error);

/* Refuses a guest whose guaranteed memory does not fit. */
int guest_create(struct pool *pool, const struct guest_config *config, guest_notify_fn *notify,
		 void *notify_context, struct guest **created, struct error *error);

/*
 * No thread may be touching the guest's memory during the calls below: see guest_set_dying(). A
 * restart zeroes the memory and then calls load(), which may use guest_write().
 */
int guest_restart(struct guest *guest, int (*load)(void *context, struct error *error),
		  void *context, struct error *error);
/* Gives the guest's frames and guarantees back to the pool. It can be queried until destroyed. */
void guest_release(struct guest *guest);
void guest_destroy(struct guest *guest);

#endif
