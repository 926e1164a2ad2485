#include "mm/store/blocks.h"

#include "mm/core/pages.h"
#include "mm/core/placement.h"
#include "mm/store/origin.h"
#include "mm/store/store.h"
#include "mm/store/writeback.h"

/* The store takes frames before the block gives any. It may take this many from the reserve. */
#define RESERVE_FRAMES 16

struct batch {
	struct store_request request;
	struct page_mask leaving, stored;
	entry_t entries[BLOCK_PAGES];
	unsigned nr_rejected;
};

static struct store_placement placement_of(struct guest *guest, const struct block *block,
					   const struct page_mask *pages)
{
	buddy_pfn_t pfn = entry_number(block_entry(block, mask_next(pages, 0, true)));

	return (struct store_placement){ guest_allowed_nodes(guest),
					 buddy_node_of(guest->pool->buddy, pfn),
					 placement_highest_zone(guest) };
}

/* Takes the pages that it has dealt with out of `rest`, and stops when there is no more room. */
static void fill_batch(struct guest *guest, const struct block *block, struct page_mask *rest,
		       struct batch *batch)
{
	struct store_request *request = &batch->request;

	for_each_mask_page(i, rest) {
		const uint8_t *page = block_page_bytes(guest, block, i);
		bool is_needed =
			!mask_test(&block->ballooned, i) && !all_bytes_are(page, PAGE_BYTES, 0);
		uint32_t handle = 0;

		request->owner = guest_owner(guest, block_first_page(guest, block) + i);
		request->from_reserve = false;

		int ret = is_needed ? store_put(guest->pool->store, request, page, &handle) : 0;

		request->from_reserve = true;
		if (ret == -ENOMEM && request->nr_frames_taken < RESERVE_FRAMES)
			ret = store_put(guest->pool->store, request, page, &handle);
		if (ret == -ENOMEM)
			return;
		mask_assign(rest, i, 1, false);
		mask_assign(&batch->leaving, i, 1, !ret);
		mask_assign(&batch->stored, i, 1, !ret && is_needed);
		batch->entries[i] = entry_make(PAGE_STORED, handle);
		batch->nr_rejected += !!ret;
	}
}

static void abandon(struct pool *pool, struct batch *batch)
{
	for_each_mask_page(i, &batch->stored)
		store_free(pool->store, entry_number(batch->entries[i]));
	batch->leaving = batch->stored = mask_of(0, 0);
	batch->request.nr_frames_taken = 0;
	batch->request.found_twin = false;
}

struct store_outcome store_block(struct guest *guest, struct block *block, bool insist)
{
	struct page_mask rest = block_pages_in(block, PAGE_INACTIVE);
	struct store_outcome outcome = { 0 };
	struct pool *pool = guest->pool;
	unsigned nr_taken = 0, nr_left = 1;

	while (nr_left && !mask_is_empty(&rest)) {
		struct batch batch = { .request = { .placement = placement_of(guest, block, &rest),
						    .insist = insist } };

		fill_batch(guest, block, &rest, &batch);
		if (block->huge && batch.nr_rejected > BLOCK_PAGES - MIN_PAGES_TO_SPLIT)
			abandon(pool, &batch);
		nr_left = pages_discard(guest, block, &batch.leaving);
		block_set_each(guest, block, &batch.stored, batch.entries);
		if (!mask_is_empty(&batch.stored))
			writeback_note(guest, block, batch.request.placement.node);
		if (batch.request.found_twin)
			store_note_twin(pool->store);
		pool_count(pool, COUNT_zswpout, mask_count(&batch.stored));
		pool_count(pool, COUNT_swpout_zero, nr_left - mask_count(&batch.stored));
		outcome.nr_left += nr_left;
		outcome.nr_rejected += batch.nr_rejected;
		nr_taken += batch.request.nr_frames_taken;
	}
	pool_count(pool, COUNT_zswpout_reject, outcome.nr_rejected);
	outcome.nr_freed = excess(outcome.nr_left, nr_taken);
	return outcome;
}

void store_read_pages(struct guest *guest, const struct block *block, unsigned first,
		      unsigned count, uint8_t *data)
{
	assert_locked(&block->lock);
	for (unsigned i = first; i < first + count; i++, data += PAGE_BYTES) {
		assert(entry_state(block_entry(block, i)) == PAGE_STORED);
		store_read(guest->pool->store, entry_number(block_entry(block, i)), data);
	}
}

static int read_absent_block(struct guest *guest, struct block *block, uint8_t *data)
{
	for (unsigned i = 0; i < BLOCK_PAGES; i++) {
		if (block_entry(block, i))
			store_read_pages(guest, block, i, 1, data + i * PAGE_BYTES);
		else if (!mask_test(&block->saved, i))
			memset(data + i * PAGE_BYTES, 0, PAGE_BYTES);
	}
	for_each_mask_run(i, count, &block->saved)
		if (origin_read(guest, block, i, count, data + i * PAGE_BYTES))
			return -EBADMSG;
	return 0;
}

bool store_load_huge(struct guest *guest, struct block *block, buddy_pfn_t pfn)
{
	struct pool *pool = guest->pool;
	int ret = arena_prepare(pool->arena, pfn, BLOCK_PAGES, ARENA_ANY);

	assert(!block->stats[STAT_RESIDENT] && !block->stats[STAT_SWAPPED]);
	if (!ret && (ret = read_absent_block(guest, block, arena_address(pool->arena, pfn))))
		arena_retire(pool->arena, pfn, BLOCK_PAGES);
	if (ret) {
		buddy_free(pool->buddy, pfn, BLOCK_ORDER, 0);
		return false;
	}
	pool_count(pool, COUNT_zswpin, block->stats[STAT_STORED]);
	pool_count(pool, COUNT_snapshot_in, block->stats[STAT_SAVED]);
	pages_discard(guest, block, &ALL_PAGES);
	block_set_huge(guest, block, entry_make(PAGE_INACTIVE, pfn));
	pages_activate(guest, block, &ALL_PAGES);
	return true;
}
