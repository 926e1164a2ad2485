/* The range allocator's lists of memory, from which an instance is laid out. */
#ifndef MM_ALLOC_RANGES_H
#define MM_ALLOC_RANGES_H

#include "mm/alloc/buddy.h"

struct range {
	uint64_t start, end; /* bytes */
	unsigned node;
};

/* Sorted and disjoint; neighbours on one node are joined. */
struct range_set {
	struct range *ranges;
	size_t count;
};

struct buddy_ranges {
	struct range_set memory, reserved;
};

#endif
