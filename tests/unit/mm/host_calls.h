/*
 * Makes the host's calls fail or wait. The linker's --wrap puts this between the memory manager and
 * the C library, so the product has no hooks for it.
 */
#ifndef TESTS_UNIT_MM_HOST_CALLS_H
#define TESTS_UNIT_MM_HOST_CALLS_H

#include "base/util.h"

#define ALWAYS 1000

enum host_call {
	HOST_MOVE,      /* UFFDIO_MOVE does nothing */
	HOST_MOVE_LIES, /* it moves the pages, and answers EEXIST with no progress */
	HOST_COPY,      /* UFFDIO_COPY */
	HOST_CUT_SHORT, /* either does only part of a run */
	HOST_PROTECT,   /* UFFDIO_WRITEPROTECT, when it is to protect */
	HOST_POPULATE,  /* MADV_POPULATE_WRITE */
	HOST_COLLAPSE,  /* MADV_COLLAPSE */
	HOST_MAP,       /* mmap() */
	HOST_WRITE,     /* of the swap file */
	HOST_READ,      /* of the swap file */
	HOST_SWAPS,     /* mincore() finds nothing, as if the host had swapped the pages out */
	HOST_HASH,      /* the store's hash of a page is one of four */
	NR_HOST_CALLS
};

/* From now on, so many of every 1000 such calls fail. */
void host_fail(enum host_call call, unsigned per_mille);
void host_fail_none(void);
uint64_t host_nr_failures(enum host_call call);

/* While a call is stalled, those who make it wait. */
void host_stall(enum host_call call, bool stalled);
unsigned host_nr_waiting(enum host_call call);

#endif
