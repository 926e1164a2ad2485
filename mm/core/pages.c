#include "mm/core/pages.h"

static struct run run_of(const struct guest *guest, const struct block *block, unsigned i,
			 buddy_pfn_t pfn, unsigned count)
{
	assert_locked(&block->lock);
	return (struct run){ block_page(guest, block, i), pfn, count };
}

/* Clears entries that are all in one state, in adjacent frames or slots, and frees those. */
static unsigned release_run(struct guest *guest, struct block *block, unsigned first,
			    unsigned count)
{
	entry_t entry = block_entry(block, first);
	bool whole = block->huge && count == BLOCK_PAGES;
	struct pool *pool = guest->pool;

	if (!entry || !count)
		return 0;
	block_set_entries(guest, block, first, count, 0);
	for (unsigned n = 0; entry_state(entry) == PAGE_SWAPPED && n < count; n++)
		pool->ops->free_swap_slot(pool, entry_number(entry) + n);
	if (!entry_has_frame(entry))
		return 0;
	if (entry_state(entry) == PAGE_INACTIVE)
		arena_retire(pool->arena, entry_number(entry), count);
	if (whole)
		buddy_free(pool->buddy, entry_number(entry), BLOCK_ORDER, 0);
	else
		pool_free_frames(pool, entry_number(entry), count);
	return count;
}

/* Returns the number of frames that the store has freed. */
static unsigned release_stored(struct guest *guest, struct block *block,
			       const struct page_mask *mask)
{
	static const entry_t none[BLOCK_PAGES];
	struct pool *pool = guest->pool;
	unsigned freed = 0;

	for_each_mask_page(i, mask)
		freed += pool->ops->free_stored_page(pool, entry_number(block->pages[i]));
	block_set_each(guest, block, mask, none);
	return freed;
}

unsigned pages_fill(struct guest *guest, struct block *block, unsigned first, buddy_pfn_t pfn,
		    unsigned count, const uint8_t *data)
{
	assert(entry_state(block_entry(block, first)) != PAGE_ACTIVE);
	unsigned done = mapping_fill(guest->mapping, run_of(guest, block, first, pfn, count), data);

	struct page_mask filled = mask_of(first, done);

	if (entry_state(block_entry(block, first)) == PAGE_STORED)
		release_stored(guest, block, &filled);
	else
		release_run(guest, block, first, done);
	block_set_entries(guest, block, first, done, entry_make(PAGE_ACTIVE, pfn));
	block_set_saved(guest, block, &filled, false);
	pool_free_frames(guest->pool, pfn + done, count - done);
	return done;
}

bool pages_make_huge(struct guest *guest, struct block *block)
{
	assert(entry_state(block->huge) == PAGE_ACTIVE);
	bool is_huge = mapping_make_huge(guest->mapping, block_index(guest, block));

	block_set_host_huge(guest, block, is_huge);
	return is_huge;
}

static void huge_block_arrived(struct guest *guest, struct block *block)
{
	if (!pages_make_huge(guest, block) && arena_has_huge_pages(guest->pool->arena))
		guest_wake_compactd(guest);
}

unsigned pages_fill_huge(struct guest *guest, struct block *block, buddy_pfn_t pfn,
			 const uint8_t *data)
{
	assert(!block->pages && entry_state(block->huge) != PAGE_ACTIVE);
	unsigned done =
		mapping_fill(guest->mapping, run_of(guest, block, 0, pfn, BLOCK_PAGES), data);
	struct pool *pool = guest->pool;

	if (done == BLOCK_PAGES) {
		entry_t old = block->huge;

		/* In one step, so that no report sees the block without a frame. */
		block_set_huge(guest, block, entry_make(PAGE_ACTIVE, pfn));
		if (old) {
			arena_retire(pool->arena, entry_number(old), BLOCK_PAGES);
			buddy_free(pool->buddy, entry_number(old), BLOCK_ORDER, 0);
		}
		huge_block_arrived(guest, block);
	} else if (done) {
		/* The guest may already have written to the pages that arrived, so they stay. */
		buddy_split(pool->buddy, pfn);
		release_run(guest, block, 0, done);
		block_set_entries(guest, block, 0, done, entry_make(PAGE_ACTIVE, pfn));
		pool_free_frames(pool, pfn + done, BLOCK_PAGES - done);
	} else {
		buddy_free(pool->buddy, pfn, BLOCK_ORDER, 0);
	}
	return done;
}

/* A page table that stayed behind would split the next huge page. */
static void drop_empty_table(struct guest *guest, const struct block *block)
{
	if (!block_has_active_pages(block))
		mapping_drop(guest->mapping, block_index(guest, block), &ALL_PAGES);
}

static int transfer(struct guest *guest, struct block *block, const struct page_mask *mask,
		    enum page_state to)
{
	for_each_frame_run(i, count, block, mask) {
		entry_t entry = block_entry(block, i);
		struct run run = run_of(guest, block, i, entry_number(entry), count);

		if (entry_state(entry) == to)
			continue;

		unsigned done = to == PAGE_ACTIVE ? mapping_attach(guest->mapping, run)
						  : mapping_detach(guest->mapping, run);

		block_set_entries(guest, block, i, done, entry_make(to, run.pfn));
		if (done < count)
			return -EIO;
	}
	return 0;
}

int pages_deactivate(struct guest *guest, struct block *block, const struct page_mask *mask)
{
	unsigned nr_inactive = block->stats[STAT_INACTIVE];
	bool had_table = !block->stats[STAT_HUGE];
	int ret = transfer(guest, block, mask, PAGE_INACTIVE);

	if (block->stats[STAT_INACTIVE] == nr_inactive)
		return ret;
	block_forget_tries(block);
	if (had_table)
		drop_empty_table(guest, block);
	if (entry_state(block->huge) == PAGE_INACTIVE)
		block_set_host_huge(
			guest, block,
			mapping_is_huge_in_arena(guest->mapping, entry_number(block->huge)));
	return ret;
}

int pages_activate(struct guest *guest, struct block *block, const struct page_mask *mask)
{
	bool had_inactive = block->stats[STAT_INACTIVE];
	int ret = had_inactive ? transfer(guest, block, mask, PAGE_ACTIVE) : 0;

	if (had_inactive && entry_state(block->huge) == PAGE_ACTIVE)
		huge_block_arrived(guest, block);
	return ret;
}

unsigned pages_discard(struct guest *guest, struct block *block, const struct page_mask *mask)
{
	block_set_saved(guest, block, mask, false);
	if (!block->huge && !block->pages)
		return 0;

	struct page_mask active = mask_within(block_pages_in(block, PAGE_ACTIVE), mask);
	struct page_mask swapped = mask_within(block_pages_in(block, PAGE_SWAPPED), mask);
	struct page_mask stored = mask_within(block_pages_in(block, PAGE_STORED), mask);
	bool had_table = !block->stats[STAT_HUGE];
	unsigned freed = 0;

	/* What the host will not let go to the arena is dropped in place, which cannot fail. */
	if (mapping_recycles(guest->mapping, had_table ? 1 : mask_count(&active))) {
		transfer(guest, block, &active, PAGE_INACTIVE);
		active = mask_within(block_pages_in(block, PAGE_ACTIVE), mask);
	}
	mapping_drop(guest->mapping, block_index(guest, block), &active);

	unsigned freed_by_store = release_stored(guest, block, &stored);

	for_each_mask_page(i, &swapped)
		release_run(guest, block, i, 1);
	for_each_frame_run(i, count, block, mask)
		freed += release_run(guest, block, i, count);
	if (freed && had_table && !mask_is_full(&active))
		drop_empty_table(guest, block);
	/* A free slot lets reclaim free a frame, so those who wait must hear of it too. */
	pool_frames_freed(guest->pool, freed + freed_by_store + mask_count(&swapped));
	return freed + freed_by_store;
}
