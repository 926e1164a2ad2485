/*
 * The `compactd` worker, which restores order after frames have changed hands. It compacts
 * fragmented zones, moves misplaced frames to their preferred nodes, and collapses full blocks into
 * huge pages. It never takes more than half of a CPU.
 */
#ifndef MM_MIGRATE_COMPACTD_H
#define MM_MIGRATE_COMPACTD_H

#include "mm/core/pool.h"

void compactd_create(struct pool *pool);
void compactd_wake(struct pool *pool);

#endif
