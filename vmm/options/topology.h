/* A pool's nodes, memory, reservations and distances from a flattened device tree. */
#ifndef VMM_OPTIONS_TOPOLOGY_H
#define VMM_OPTIONS_TOPOLOGY_H

#include "mm/mm.h"

int topology_load(const char *path, struct pool_config *config, struct error *error);
/* The blob must be aligned to 8 bytes. Nothing in it is trusted. */
int topology_parse(const void *blob, size_t size, struct pool_config *config, struct error *error);

#endif
