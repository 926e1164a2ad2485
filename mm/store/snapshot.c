#include "mm/store/snapshot.h"

#include "mm/core/pages.h"

#define CHUNK_PAGES 16u

static bool fits(const struct guest *guest, const struct saved_block *saved)
{
	if (saved->index >= guest->nr_blocks)
		return false;

	unsigned end = MIN(guest->config.nr_pages - saved->index * BLOCK_PAGES, BLOCK_PAGES);
	struct page_mask both = mask_within(saved->pages, &saved->ballooned);

	return mask_next(&saved->pages, end, true) == BLOCK_PAGES &&
	       mask_next(&saved->ballooned, end, true) == BLOCK_PAGES && mask_is_empty(&both);
}

int snapshot_attach(struct guest *guest, const struct saved_memory *memory, struct error *error)
{
	for (uint64_t n = 0; n < memory->nr_blocks; n++) {
		const struct saved_block *saved = &memory->blocks[n];

		if (!fits(guest, saved) || (n && saved->index <= saved[-1].index))
			return fail(error, EBADMSG,
				    "the snapshot %s is damaged: its pages do not fit its guest",
				    memory->path);

		struct block *block = block_lock(guest, saved->index);

		block_set_saved(guest, block, &saved->pages, true);
		block_set_ballooned(guest, block, &saved->ballooned, true);
		block_unlock(block);
	}
	guest->snapshot = memory;
	guest->pool->nr_clones++;
	return 0;
}

void snapshot_detach(struct guest *guest)
{
	guest->pool->nr_clones -= !!guest->snapshot;
}

int snapshot_read_pages(struct guest *guest, struct block *block, unsigned first, unsigned count,
			uint8_t *data)
{
	assert_locked(&block->lock);
	block->io = IO_SNAPSHOT;

	int ret =
		saved_read(guest->snapshot, saved_find(guest->snapshot, block_index(guest, block)),
			   first, count, data);

	block->io = 0;
	if (ret)
		guest->snapshot_failure = ret;
	return ret ? -EBADMSG : 0;
}

void snapshot_explain(const struct guest *guest, struct error *error)
{
	saved_explain(guest->snapshot, guest->snapshot_failure, error);
}

/*
 * Returns the pages that equal the file's. It compares bytes: a checksum would be no proof, and a
 * damaged file must not cost a good page.
 */
static struct page_mask pages_as_saved(struct guest *guest, struct block *block,
				       const struct page_mask *pages)
{
	const struct saved_block *saved = saved_find(guest->snapshot, block_index(guest, block));
	struct page_mask equal = saved ? mask_within(saved->pages, pages) : mask_of(0, 0);
	uint8_t bytes[CHUNK_PAGES * PAGE_BYTES];

	for_each_mask_run(first, count, &equal) {
		count = MIN(count, CHUNK_PAGES);

		bool was_read = !snapshot_read_pages(guest, block, first, count, bytes);

		for (unsigned n = 0; n < count; n++)
			if (!was_read || memcmp(block_page_bytes(guest, block, first + n),
						bytes + n * PAGE_BYTES, PAGE_BYTES) != 0)
				mask_assign(&equal, first + n, 1, false);
	}
	return equal;
}

unsigned snapshot_drop_clean(struct guest *guest, struct block *block, bool split)
{
	struct page_mask inactive = block_pages_in(block, PAGE_INACTIVE);
	struct page_mask needed = block_pages_worth_keeping(guest, block, &inactive);
	struct page_mask clean = pages_as_saved(guest, block, &needed);
	struct page_mask dirty = mask_without(needed, &clean);
	struct page_mask leaving = mask_without(inactive, &dirty);
	bool stays_whole = block->huge && !split && mask_count(&leaving) < MIN_PAGES_TO_SPLIT;

	block->snapshot_tried = stays_whole && !mask_is_empty(&leaving) ? TRIED_WHOLE : TRIED_ALL;
	if (stays_whole)
		return 0;

	unsigned nr_freed = pages_discard(guest, block, &leaving);

	block_set_saved(guest, block, &clean, true);
	pool_count(guest->pool, COUNT_snapshot_drop, mask_count(&clean));
	pool_count(guest->pool, COUNT_swpout_zero, nr_freed - mask_count(&clean));
	return nr_freed;
}
