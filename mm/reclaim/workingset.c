#include "mm/reclaim/workingset.h"

#include "mm/core/placement.h"
#include "mm/reclaim/state.h"

/* The weight grows while more than one in so many evicted pages is a mistake. */
#define SCORE_PER_REFAULT 8
#define SCORE_PER_DOUBLING (SCORE_PER_REFAULT * BLOCK_PAGES)
#define MAX_DOUBLINGS 8

void workingset_note_eviction(struct guest *guest, struct block *block, unsigned nr_pages)
{
	struct guest_reclaim *reclaim = guest->reclaim;

	if (!nr_pages)
		return;
	/* 0 means never. */
	block->history.evicted_at = (reclaim->nr_evicted += nr_pages) | 1;
	reclaim->refault_score = excess(reclaim->refault_score, nr_pages);
}

static uint32_t refault_distance(const struct guest *guest, const struct block *block)
{
	return (guest->reclaim->nr_evicted | 1) - block->history.evicted_at;
}

static bool would_have_fitted(struct guest *guest, const struct block *block)
{
	return excess(guest->stats[STAT_RESIDENT], guest->config.min_pages) +
		       refault_distance(guest, block) <=
	       pool_reclaimable(guest->pool, guest_allowed_nodes(guest),
				placement_highest_zone(guest));
}

bool workingset_has_lost(struct guest *guest, const struct block *block, unsigned i)
{
	return block->history.evicted_at &&
	       (block_entry(block, i) || mask_test(&block->saved, i)) &&
	       would_have_fitted(guest, block);
}

void workingset_note_refault(struct guest *guest, struct block *block, unsigned i,
			     unsigned nr_pages)
{
	struct guest_reclaim *reclaim = guest->reclaim;

	if (!block->history.evicted_at)
		return;
	if (nr_pages == 1)
		reclaim->recent_faults[reclaim->nr_faults++ % NR_RECENT_FAULTS] =
			block_page(guest, block, i).nr + 1;
	reclaim->refault_distance = refault_distance(guest, block);
	if (!would_have_fitted(guest, block))
		return;
	reclaim->refault_score = MIN(reclaim->refault_score + SCORE_PER_REFAULT * nr_pages,
				     (MAX_DOUBLINGS + 1) * SCORE_PER_DOUBLING - 1);
	block->history.touched_ms = now_ms();
}

uint64_t workingset_weight(const struct guest *guest)
{
	return (uint64_t)guest->config.shares << guest->reclaim->refault_score / SCORE_PER_DOUBLING;
}

uint64_t workingset_missing_pages(const struct guest *guest)
{
	return guest->reclaim->refault_distance;
}

struct page_mask workingset_recent_pages(const struct guest *guest, const struct block *block)
{
	uint32_t first = block_page(guest, block, 0).nr;
	struct page_mask pages = { 0 };

	for (unsigned n = 0; block->pages && n < NR_RECENT_FAULTS; n++) {
		uint32_t i = guest->reclaim->recent_faults[n] - 1 - first;

		if (i < BLOCK_PAGES)
			mask_assign(&pages, i, 1, true);
	}
	return pages;
}
