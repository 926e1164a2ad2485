/*
 * Checks for the host features that the pool needs. Each error message says how to get the feature.
 */
#ifndef MM_BACKING_HOST_H
#define MM_BACKING_HOST_H

#include "base/error.h"

/* How pages get into a guest's range, and out of it. */
enum backing {
	BACKING_AUTO,
	BACKING_MOVE, /* UFFDIO_MOVE, from Linux 6.8 on */
	BACKING_COPY, /* UFFDIO_COPY and write protection */
};

/* For BACKING_MOVE or BACKING_COPY. */
int host_check_backing(enum backing kind, struct error *error);
int host_check_huge_pages(struct error *error);

#endif
