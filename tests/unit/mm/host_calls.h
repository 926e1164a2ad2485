/*
 * Makes the host's calls fail. The linker's --wrap puts this between the memory manager and the C
 * library, so the product has no hooks for it.
 */
#ifndef TESTS_UNIT_MM_HOST_CALLS_H
#define TESTS_UNIT_MM_HOST_CALLS_H

#include "mm/base/util.h"

#define ALWAYS 1000

enum host_call {
	HOST_MOVE,     /* UFFDIO_MOVE */
	HOST_COPY,     /* UFFDIO_COPY */
	HOST_POPULATE, /* MADV_POPULATE_WRITE */
	HOST_MAP,      /* mmap() over an existing range */
	NR_HOST_CALLS
};

/* From now on, so many of every 1000 such calls fail. */
void host_fail(enum host_call call, unsigned per_mille);
void host_fail_none(void);

#endif
