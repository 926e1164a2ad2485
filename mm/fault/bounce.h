/* The state behind access.h's bounce buffers. */
#ifndef MM_FAULT_BOUNCE_H
#define MM_FAULT_BOUNCE_H

#include "mm/core/pool.h"

void bounce_create(struct pool *pool);
void bounce_destroy(struct pool *pool);

#endif
