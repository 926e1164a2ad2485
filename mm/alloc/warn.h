/* Formatting the warnings that go to the warn() callback. No lock may be held. */
#ifndef MM_ALLOC_WARN_H
#define MM_ALLOC_WARN_H

#include "mm/alloc/request.h"

/* Rate-limited, and followed by the memory summary. */
void buddy_warn_failure(const struct attempt *attempt, bool injected);
void buddy_warn_bad_frame(struct buddy *buddy, const char *fault, buddy_pfn_t pfn, unsigned order,
			  const struct buddy_frame_info *info);

#endif
