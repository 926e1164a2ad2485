#include "mm/reclaim/pageout.h"

#include "mm/reclaim/drop.h"
#include "mm/reclaim/throttle.h"
#include "mm/reclaim/watch.h"
#include "mm/reclaim/workingset.h"
#include "mm/store/swap.h"

static enum tried enough(const struct pageout *pageout)
{
	return pageout->effort == STORE_SPLIT ? TRIED_ALL : TRIED_WHOLE;
}

static bool may_drop(const struct pageout *pageout, const struct guest *guest,
		     const struct block *block)
{
	return guest->snapshot &&
	       (block_has_active_pages(block) || block->snapshot_tried < enough(pageout));
}

static bool may_store(const struct pageout *pageout, const struct guest *guest,
		      const struct block *block)
{
	return pageout->may_store &&
	       (block_has_active_pages(block) || pageout->effort == STORE_FORCE ||
		!store_has_tried(guest->pool, block, enough(pageout)));
}

bool pageout_suits_guest(const struct pageout *pageout, const struct guest *guest)
{
	return (pageout->may_store || pageout->may_swap || guest->snapshot) &&
	       isolate_max_pages(guest) &&
	       guest_resident_in(guest, pageout->nodes, pageout->highest_zone);
}

static struct block *lock_block(struct pageout *pageout, struct guest *guest, uint64_t index)
{
	struct block *block = block_lock_unless(guest, index, IO_SNAPSHOT);

	pageout->must_retry |= !block;
	return block;
}

bool pageout_suits_block(struct pageout *pageout, struct guest *guest, uint64_t index)
{
	struct block *block = &guest->blocks[index];

	if (block->io == IO_SNAPSHOT) {
		pageout->must_retry = true;
		return false;
	}
	if (!isolate_is_allowed(guest, block) ||
	    !(pageout->may_swap || may_store(pageout, guest, block) ||
	      may_drop(pageout, guest, block)))
		return false;
	if (guest_resident_in(guest, pageout->nodes, pageout->highest_zone) >=
	    guest->stats[STAT_RESIDENT])
		return true;
	if (!lock_block(pageout, guest, index))
		return false;

	bool is_wanted = block_has_frames_in(guest, block, pageout->nodes, pageout->highest_zone);

	block_unlock(block);
	return is_wanted;
}

/* Returns false if the clone is still at work on this block. */
static bool drop(struct pageout *pageout, struct guest *guest, uint64_t index,
		 struct isolate_mode mode)
{
	uint64_t wait_ms = pageout->is_throttled ? throttle_left_ms(guest->pool) : DROP_TIMEOUT_MS;
	uint64_t start_ms = now_ms();
	int ret = drop_clean_pages(guest, index, mode, wait_ms);

	if (pageout->is_throttled)
		throttle_charge(guest->pool, now_ms() - start_ms);
	pageout->must_retry |= ret < 0;
	pageout->nr_freed += MAX(ret, 0);
	pageout->nr_evicted += MAX(ret, 0);
	return ret != -EINPROGRESS;
}

static void store_or_swap(struct pageout *pageout, struct guest *guest, struct block *block)
{
	unsigned nr_resident = block->stats[STAT_RESIDENT];

	if (may_store(pageout, guest, block)) {
		struct store_outcome outcome = store_block(guest, block, pageout->effort);

		pageout->nr_freed += outcome.nr_freed;
		pageout->must_retry |= outcome.must_retry;
	}
	if (pageout->may_swap && block->stats[STAT_INACTIVE]) {
		pageout->nr_freed += swap_out(guest, block, &pageout->swap_failure);
		pageout->may_swap = !pageout->swap_failure;
	}

	unsigned nr_evicted = nr_resident - block->stats[STAT_RESIDENT];

	pageout->nr_evicted += nr_evicted;
	workingset_note_eviction(guest, block, nr_evicted);
}

void pageout_block(struct pageout *pageout, struct guest *guest, uint64_t index, bool all)
{
	/* With swap at hand, a neighbour that waits too can get its pages back in its own turn. */
	struct isolate_mode mode = {
		.active = all,
		.recent = !guest->nr_queued || (pageout->may_swap && guest != pageout->for_guest),
		.split = pageout->effort == STORE_SPLIT,
	};
	struct block *block = &guest->blocks[index];
	uint64_t nr_evicted = pageout->nr_evicted;

	if ((!all && !block->watched_ms) ||
	    (may_drop(pageout, guest, block) && !drop(pageout, guest, index, mode)) ||
	    !lock_block(pageout, guest, index))
		return;
	if ((all || block->watched_ms) && (pageout->may_store || pageout->may_swap)) {
		int nr_isolated = isolate_pages(guest, block, mode);

		pageout->must_retry |= nr_isolated < 0;
		if (nr_isolated > 0) {
			store_or_swap(pageout, guest, block);
			isolate_end(guest, nr_isolated);
		}
	}
	block_set_watched(guest, block, 0);
	watch_note_stored(guest, block, pageout->nr_evicted > nr_evicted);
	block_unlock(block);
}
