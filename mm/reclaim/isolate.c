#include "mm/reclaim/isolate.h"

#include "mm/core/pages.h"
#include "mm/reclaim/workingset.h"

uint64_t isolate_max_pages(const struct guest *guest)
{
	if (guest->config.pin || guest->killed || guest->populating)
		return 0;
	return excess(guest->stats[STAT_RESIDENT], MAX(guest->config.min_pages, guest->nr_kept));
}

bool isolate_is_allowed(const struct guest *guest, const struct block *block)
{
	unsigned nr_resident = block->stats[STAT_RESIDENT];

	return nr_resident && nr_resident <= isolate_max_pages(guest);
}

int isolate_pages(struct guest *guest, struct block *block, struct isolate_mode mode)
{
	if (!isolate_is_allowed(guest, block))
		return -EPERM;

	struct page_mask kept = mode.recent ? mask_of(0, 0) : workingset_recent_pages(guest, block);
	struct page_mask taken = mask_without(ALL_PAGES, &kept);
	int ret = pages_activate(guest, block, &kept);

	return ret || !mode.active ? ret : pages_deactivate(guest, block, &taken);
}
