/* `--nodes host`: a pool whose nodes mirror the host's. */
#ifndef VMM_OPTIONS_HOST_NODES_H
#define VMM_OPTIONS_HOST_NODES_H

#include "mm/mm.h"

/*
 * Gives the pool the host's node numbers and distances, and binds each node. total_bytes is divided
 * as the host's memory is; if it is 0, each node that has memory gets node_bytes.
 */
int host_nodes_mirror(struct pool_config *pool, uint64_t total_bytes, uint64_t node_bytes,
		      struct error *error);

#endif
