/*
 * The monitor's commands that move the frames of running guests. A vCPU or device that touches a
 * page meanwhile waits in a fault, so no write can be lost. They work a block at a time, and
 * stopping between two leaves nothing half done.
 */
#ifndef MM_MIGRATE_MIGRATE_H
#define MM_MIGRATE_MIGRATE_H

#include "mm/core/core.h"

/* These fail if a page stays on the source, or outside a bind policy. */
int migrate_between_nodes(struct guest *guest, unsigned from, unsigned to, uint64_t *nr_moved,
			  struct progress *progress, struct error *error);
int migrate_to_policy(struct guest *guest, struct policy policy, uint64_t *nr_moved,
		      struct progress *progress, struct error *error);

/* Empties a node and releases it to the host. After a failure it is usable as before. */
int migrate_offline(struct pool *pool, unsigned node, uint64_t *nr_moved, struct progress *progress,
		    struct error *error);
int migrate_online(struct pool *pool, unsigned node, struct error *error);

#endif
