/* Reading a guest's map, for the monitor's reports. */
#include "mm/core/block.h"
#include "mm/inspect/inspect.h"

static void count_block(struct guest *guest, const struct block *block, unsigned first,
			unsigned count, struct pagemap_totals *totals)
{
	struct page_mask ballooned = mask_within(mask_of(first, count), &block->ballooned);
	unsigned step = block->huge ? count : 1;
	struct buddy_frame_info info;

	totals->ballooned += mask_count(&ballooned);
	totals->huge += block->stats[STAT_HUGE] ? count : 0;
	for (unsigned i = first; (block->huge || block->pages) && i < first + count; i += step) {
		entry_t entry = block_entry(block, i);

		totals->swapped += entry_state(entry) == PAGE_SWAPPED;
		totals->stored += entry_state(entry) == PAGE_STORED;
		if (entry_has_frame(entry)) {
			buddy_frame_info(guest->pool->buddy, entry_number(entry), &info);
			totals->resident += step;
			totals->resident_in[info.node][info.zone] += step;
		}
	}
}

void pagemap_count(struct guest *guest, guest_page_t page, uint64_t nr_pages,
		   struct pagemap_totals *totals)
{
	memset(totals, 0, sizeof(*totals));
	for (uint64_t count; nr_pages; nr_pages -= count, page.nr += count) {
		struct block *block = block_lock(guest, page_block_index(page));

		count = MIN(nr_pages, BLOCK_PAGES - page_in_block(page));
		count_block(guest, block, page_in_block(page), count, totals);
		block_unlock(block);
	}
}

struct pagemap_entry pagemap_entry(struct guest *guest, guest_page_t page)
{
	struct block *block = block_lock(guest, page_block_index(page));
	entry_t entry = block_entry(block, page_in_block(page));
	struct pagemap_entry result = {
		.resident = entry_has_frame(entry),
		.ballooned = mask_test(&block->ballooned, page_in_block(page)),
		.swapped = entry_state(entry) == PAGE_SWAPPED,
		.stored = entry_state(entry) == PAGE_STORED,
		.saved = mask_test(&block->saved, page_in_block(page)),
		.pfn = entry_number(entry),
		.order = block->huge ? BLOCK_ORDER : 0,
	};

	block_unlock(block);
	return result;
}
