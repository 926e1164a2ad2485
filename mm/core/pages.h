/*
 * Page state transitions. These functions take a block's pages from one state of block.h to
 * another, in the guest map and in the host's page tables together. The host may refuse at any
 * page. The pages before that one have then changed state, the rest have not, and no page has lost
 * its bytes. Nothing here wakes those who wait in a fault.
 */
#ifndef MM_CORE_PAGES_H
#define MM_CORE_PAGES_H

#include "mm/core/block.h"

/*
 * Makes pages active in single frames that the caller allocated, with a copy of data, or zeros.
 * What the pages had before, a slot, a handle or an inactive frame, is freed, and so are the frames
 * that are not used. Returns how many pages are done.
 */
must_check unsigned pages_fill(struct guest *guest, struct block *block, unsigned first,
			       buddy_pfn_t pfn, unsigned count, const uint8_t *data);
/* The same for a block that is empty or huge, with an order-9 frame. */
must_check unsigned pages_fill_huge(struct guest *guest, struct block *block, buddy_pfn_t pfn,
				    const uint8_t *data);

/*
 * Deactivating and activating pass over pages that are in another state, and return -EIO if the
 * host refused.
 */
must_check int pages_deactivate(struct guest *guest, struct block *block,
				const struct page_mask *mask);
int pages_activate(struct guest *guest, struct block *block, const struct page_mask *mask);

/* Makes pages untouched, whatever they were. Returns the frames freed, the store's included. */
unsigned pages_discard(struct guest *guest, struct block *block, const struct page_mask *mask);
/* For a huge, active block: asks the host for a huge page. Returns whether it has one. */
bool pages_make_huge(struct guest *guest, struct block *block);

#endif
