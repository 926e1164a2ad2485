#include "mm/reclaim/isolate.h"

#include "mm/core/pages.h"
#include "mm/reclaim/state.h"
#include "mm/reclaim/workingset.h"

/* A killed guest frees its frames by ending. One that takes longer is stuck, perhaps in a read. */
#define ENDING_MS 1000

uint64_t isolate_max_pages(const struct guest *guest)
{
	if (guest->config.pin || guest->populating ||
	    (guest->killed && now_ms() < guest->killed_ms + ENDING_MS))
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
		return 0;

	struct page_mask kept = mode.recent ? mask_of(0, 0) : workingset_recent_pages(guest, block);
	struct page_mask taken = mask_without(ALL_PAGES, &kept);
	int nr_pages = block->stats[STAT_RESIDENT];
	/* Two evictions at once must not take a guest below its guarantee between them. */
	uint64_t nr_isolated = atomic_fetch_add(&guest->reclaim->nr_isolated, nr_pages) + nr_pages;

	if (nr_isolated <= isolate_max_pages(guest) && !pages_activate(guest, block, &kept) &&
	    (!mode.active || !pages_deactivate(guest, block, &taken)))
		return nr_pages;
	isolate_end(guest, nr_pages);
	return -EBUSY;
}

void isolate_end(struct guest *guest, int nr_pages)
{
	guest->reclaim->nr_isolated -= nr_pages;
}
