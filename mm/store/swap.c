#include "mm/store/swap.h"

#include "mm/core/pages.h"
#include "mm/store/swap_file.h"

/* Clears the pages that it has written from `unwritten`. */
static int write_pages(struct guest *guest, const struct block *block, struct page_mask *unwritten,
		       entry_t entries[BLOCK_PAGES])
{
	for (unsigned i = 0, count; (count = block_next_run(block, unwritten, &i));) {
		uint32_t slot;
		int stored =
			swap_store(guest->pool, block_page_bytes(guest, block, i), count, &slot);

		if (stored < 0)
			return stored;
		mask_assign(unwritten, i, stored, false);
		while (stored--)
			entries[i++] = entry_make(PAGE_SWAPPED, slot++);
	}
	return 0;
}

unsigned swap_out(struct guest *guest, struct block *block, int *failure)
{
	struct page_mask leaving = block_pages_in(block, PAGE_INACTIVE);
	struct page_mask stored = block_pages_worth_keeping(guest, block, &leaving),
			 unwritten = stored;
	struct pool *pool = guest->pool;
	entry_t entries[BLOCK_PAGES];

	pool_count(pool, COUNT_swpout_zero, mask_count(&leaving) - mask_count(&stored));
	block->nr_swap_outs++;
	block->io = IO_SWAP;
	int ret = write_pages(guest, block, &unwritten, entries);

	block->io = 0;
	if (ret)
		*failure = ret;
	leaving = mask_without(leaving, &unwritten);
	stored = mask_without(stored, &unwritten);
	pool_count(pool, COUNT_pswpout, mask_count(&stored));
	pool_count(pool, COUNT_swpout_fail, mask_count(&unwritten));

	unsigned freed = pages_discard(guest, block, &leaving);

	block_set_each(guest, block, &stored, entries);
	return freed;
}

void swap_read_window(struct guest *guest, struct block *block, unsigned i, unsigned first,
		      unsigned end, struct swap_window *window)
{
	entry_t low = block_entry(block, i), high = low;

	assert(entry_state(low) == PAGE_SWAPPED && end - first <= window->max_pages);
	/* Pages of zeros have no slot, so those around them may still be neighbours in the file. */
	for (unsigned n = i; n-- > first;)
		low -= entry_number(low) && block_entry(block, n) == low - 1;
	for (unsigned n = i + 1; n < end; n++)
		high += entry_state(high + 1) == PAGE_SWAPPED && block_entry(block, n) == high + 1;
	window->first_slot = entry_number(low);
	window->nr_slots = high - low + 1;
	window->nr_swap_outs = block->nr_swap_outs;
	block_unlock(block);
	window->error = swap_read(guest->pool, window->first_slot, window->data, window->nr_slots);
	block_lock(guest, block_index(guest, block));
}

unsigned swap_window_count(const struct swap_window *window, const struct block *block, unsigned i)
{
	entry_t entry = block_entry(block, i);
	uint32_t offset = entry_number(entry) - window->first_slot;

	assert_locked(&block->lock);
	if (entry_state(entry) != PAGE_SWAPPED || window->nr_swap_outs != block->nr_swap_outs)
		return 0;
	return excess(window->nr_slots, offset);
}

const uint8_t *swap_window_bytes(const struct swap_window *window, const struct block *block,
				 unsigned i)
{
	assert(!window->error && swap_window_count(window, block, i));
	return window->data +
	       (entry_number(block_entry(block, i)) - window->first_slot) * PAGE_BYTES;
}
