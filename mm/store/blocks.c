#include "mm/store/blocks.h"

#include "mm/core/pages.h"
#include "mm/core/placement.h"
#include "mm/store/snapshot.h"
#include "mm/store/store.h"
#include "mm/store/writeback.h"

struct batch {
	struct store_request request;
	struct page_mask leaving, stored;
	entry_t entries[BLOCK_PAGES];
	unsigned nr_rejected;
	bool must_retry;
};

static struct store_placement placement_of(struct guest *guest, const struct block *block,
					   const struct page_mask *pages)
{
	buddy_pfn_t pfn = entry_number(block_entry(block, mask_next(pages, 0, true)));

	return (struct store_placement){ guest_allowed_nodes(guest),
					 buddy_node_of(guest->pool->buddy, pfn),
					 placement_highest_zone(guest) };
}

static int put_page(struct guest *guest, struct block *block, unsigned i,
		    struct store_request *request, uint32_t *handle)
{
	const uint8_t *page = block_page_bytes(guest, block, i);
	struct pool *pool = guest->pool;

	request->owner = guest_owner(guest, block_page(guest, block, i));
	request->frame = entry_number(block_entry(block, i));
	request->gives_frame = request->took_frame = false;

	int ret = store_put(pool, request, page, handle);

	/* After a change of policy, the page may be on a node where the store may not keep it. */
	if (ret != -ENOMEM || !(request->placement.nodes & pool->online &
				BIT(pool_place_of(pool, request->frame).node)))
		return ret;
	block_split(guest, block);
	request->gives_frame = true;
	ret = store_put(pool, request, page, handle);
	if (request->took_frame)
		block_set_entries(guest, block, i, 1, 0);
	return ret;
}

static void fill_batch(struct guest *guest, struct block *block, const struct page_mask *pages,
		       struct batch *batch)
{
	for_each_mask_page(i, pages) {
		bool is_needed = !mask_test(&block->ballooned, i) &&
				 !all_bytes_are(block_page_bytes(guest, block, i), PAGE_BYTES, 0);
		uint32_t handle = 0;
		int ret = is_needed ? put_page(guest, block, i, &batch->request, &handle) : 0;

		batch->must_retry = ret == -ENOBUFS || ret == -ENOMEM;
		if (batch->must_retry)
			return;
		mask_assign(&batch->leaving, i, 1, !ret);
		mask_assign(&batch->stored, i, 1, !ret && is_needed);
		batch->entries[i] = entry_make(PAGE_STORED, handle);
		batch->nr_rejected += !!ret;
	}
}

static void abandon(struct pool *pool, struct batch *batch)
{
	for_each_mask_page(i, &batch->stored)
		store_free(pool, entry_number(batch->entries[i]));
	batch->leaving = batch->stored = mask_of(0, 0);
	batch->request.nr_frames_taken = 0;
	batch->request.found_duplicate = false;
}

struct store_outcome store_block(struct guest *guest, struct block *block, enum store_effort effort)
{
	struct page_mask pages = block_pages_in(block, PAGE_INACTIVE);
	struct pool *pool = guest->pool;
	enum tried tried = TRIED_ALL;

	if (mask_is_empty(&pages))
		return (struct store_outcome){ 0 };

	struct batch batch = { .request = { .placement = placement_of(guest, block, &pages),
					    .force = effort == STORE_FORCE } };

	block->history.nr_duplicates = store_nr_duplicates(pool);
	fill_batch(guest, block, &pages, &batch);
	if (block->huge && effort != STORE_SPLIT && !mask_is_empty(&batch.leaving) &&
	    batch.nr_rejected > BLOCK_PAGES - MIN_PAGES_TO_SPLIT) {
		abandon(pool, &batch);
		tried = TRIED_WHOLE;
	}
	block->store_tried = batch.must_retry ? TRIED_NOT : tried;

	unsigned nr_freed = pages_discard(guest, block, &batch.leaving);
	unsigned nr_stored = mask_count(&batch.stored);

	block_set_each(guest, block, &batch.stored, batch.entries);
	if (nr_stored)
		writeback_note(guest, block, batch.request.placement.node);
	if (batch.request.found_duplicate)
		store_note_duplicate(pool);
	pool_count(pool, COUNT_zswpout, nr_stored);
	pool_count(pool, COUNT_swpout_zero, mask_count(&batch.leaving) - nr_stored);
	pool_count(pool, COUNT_zswpout_reject, batch.nr_rejected);
	return (struct store_outcome){ excess(nr_freed, batch.request.nr_frames_taken),
				       batch.must_retry };
}

bool store_has_tried(const struct pool *pool, const struct block *block, enum tried tried)
{
	return block->store_tried >= tried &&
	       block->history.nr_duplicates == store_nr_duplicates(pool);
}

void store_read_pages(struct guest *guest, const struct block *block, unsigned first,
		      unsigned count, uint8_t *data)
{
	assert_locked(&block->lock);
	for (unsigned i = first; i < first + count; i++, data += PAGE_BYTES) {
		assert(entry_state(block_entry(block, i)) == PAGE_STORED);
		store_read(guest->pool, entry_number(block_entry(block, i)), data);
	}
}

int store_copy_block(struct guest *guest, struct block *block, const struct page_mask *pages,
		     uint8_t *data)
{
	struct page_mask stored = mask_within(block_pages_in(block, PAGE_STORED), pages);

	for_each_frame_run(i, count, block, pages)
		memcpy(data + i * PAGE_BYTES, block_page_bytes(guest, block, i),
		       count * PAGE_BYTES);
	for_each_mask_run(i, count, &stored)
		store_read_pages(guest, block, i, count, data + i * PAGE_BYTES);
	for_each_mask_run(i, count, &block->saved)
		if (snapshot_read_pages(guest, block, i, count, data + i * PAGE_BYTES))
			return -EBADMSG;
	return 0;
}

static int read_block(struct guest *guest, struct block *block, uint8_t *data)
{
	struct page_mask zeros = mask_without(block_pages_in(block, PAGE_UNTOUCHED), &block->saved);

	if (pages_deactivate(guest, block, &ALL_PAGES))
		return -EIO;
	for_each_mask_run(i, count, &zeros)
		memset(data + i * PAGE_BYTES, 0, count * PAGE_BYTES);
	return store_copy_block(guest, block, &ALL_PAGES, data);
}

bool store_load_huge(struct guest *guest, struct block *block, buddy_pfn_t pfn)
{
	struct pool *pool = guest->pool;
	int ret = arena_prepare(pool->arena, pfn, BLOCK_PAGES, ARENA_ANY);

	assert(!block->huge && !block->stats[STAT_SWAPPED]);
	if (!ret && (ret = read_block(guest, block, arena_address(pool->arena, pfn))))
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
