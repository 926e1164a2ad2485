/* How much memory this process can use: the host's, within the limits of its control groups. */
#ifndef MM_BACKING_HOST_MEMORY_H
#define MM_BACKING_HOST_MEMORY_H

#include "base/text.h"

/* What to allow for the process itself, beside its frames. */
#define PROCESS_OVERHEAD_BYTES (4 * MIB)

/* Amounts that the host does not tell are UINT64_MAX. */
struct host_memory {
	uint64_t total_bytes;     /* of the host */
	uint64_t limit_bytes;     /* the least of that and the groups' limits */
	uint64_t available_bytes; /* what could become resident now, with caches dropped */
	/* What sets the limit and what is available: "the host" or "control group /a/b". */
	struct short_text limited_by, available_in;
};

struct host_memory host_memory(void);
uint64_t host_resident_bytes(void);

#endif
