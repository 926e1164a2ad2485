#include "mm/fault/access.h"

#include "mm/balloon/pages.h"
#include "mm/fault/fill.h"
#include "mm/fault/populate.h"
#include "mm/store/blocks.h"
#include "mm/store/snapshot.h"
#include "mm/store/swap_file.h"

static size_t bytes_in_page(uintptr_t address, size_t size)
{
	return MIN(size, PAGE_BYTES - address % PAGE_BYTES);
}

static int not_ram(const struct guest *guest, uint64_t address, size_t size, struct error *error)
{
	return fail(error, EFAULT, "%s has no RAM at %#lx for %zu bytes; it has %s in all",
		    guest->config.name, address, size, PAGES_TEXT(guest->config.nr_pages));
}

static int read_page(struct guest *guest, const uint8_t *from, uint8_t *data, size_t size)
{
	_Alignas(4096) uint8_t buffer[PAGE_BYTES];
	struct swap_window window = { .data = buffer, .max_pages = 1 };
	guest_page_t page = guest_page_of(guest, from);
	size_t offset = (uintptr_t)from % PAGE_BYTES;
	struct block *block = block_lock(guest, page_block_index(page));
	unsigned i = page_in_block(page);
	int ret = 0;

	while (entry_state(block_entry(block, i)) == PAGE_SWAPPED &&
	       !swap_window_count(&window, block, i))
		swap_read_window(guest, block, i, i, i + 1, &window);
	if (entry_has_frame(block_entry(block, i))) {
		memcpy(data, block_page_bytes(guest, block, i) + offset, size);
	} else if (mask_test(&block->saved, i)) {
		if (!(ret = snapshot_read_pages(guest, block, i, 1, buffer)))
			memcpy(data, buffer + offset, size);
	} else if (!block_entry(block, i)) {
		memset(data, 0, size);
	} else if (entry_state(block_entry(block, i)) == PAGE_STORED) {
		store_read_pages(guest, block, i, 1, buffer);
		memcpy(data, buffer + offset, size);
	} else if (!(ret = window.error ? -EIO : 0)) {
		memcpy(data, swap_window_bytes(&window, block, i) + offset, size);
	}
	block_unlock(block);
	return ret;
}

int guest_read(struct guest *guest, uint64_t address, void *data, size_t size, struct error *error)
{
	const uint8_t *from = guest_span(guest, address, size);

	if (!from)
		return error ? not_ram(guest, address, size, error) : -EFAULT;
	for (size_t done = 0, chunk; done < size; done += chunk) {
		chunk = bytes_in_page(address + done, size - done);

		int ret = read_page(guest, from + done, (uint8_t *)data + done, chunk);

		if (ret && error)
			*error = fault_explain(guest, ret);
		if (ret)
			return ret;
	}
	return 0;
}

static int read_swapped(struct guest *guest, struct block *block, const struct page_mask *pages,
			uint8_t *data)
{
	int ret = 0;

	block->io = IO_SWAP;
	for (unsigned i = 0, count; !ret && (i = mask_next(pages, i, true)) < BLOCK_PAGES;
	     i += count) {
		unsigned limit = mask_next(pages, i, false) - i;

		for (count = 1;
		     count < limit && block->pages[i + count] == block->pages[i] + count;)
			count++;
		ret = swap_read(guest->pool, entry_number(block->pages[i]), data + i * PAGE_BYTES,
				count);
	}
	block->io = 0;
	return ret ? -EIO : 0;
}

/* Leaves out of *pages those that it has not read. */
static int read_block(struct guest *guest, struct block *block, struct page_mask *pages,
		      uint8_t *data)
{
	struct page_mask untouched =
		mask_without(block_pages_in(block, PAGE_UNTOUCHED), &block->saved);
	struct page_mask swapped = mask_within(block_pages_in(block, PAGE_SWAPPED), pages);

	*pages = mask_without(*pages, &untouched);
	if (store_copy_block(guest, block, pages, data))
		return -EBADMSG;
	return read_swapped(guest, block, &swapped, data);
}

int guest_read_block(struct guest *guest, uint64_t index, struct saved_block *found, uint8_t *data,
		     struct error *error)
{
	struct block *block = block_lock(guest, index);

	*found = (struct saved_block){ .index = index,
				       .ballooned = balloon_surrendered_pages(guest, block) };
	found->pages = mask_without(ALL_PAGES, &found->ballooned);

	int ret = read_block(guest, block, &found->pages, data);

	block_unlock(block);
	if (ret)
		return fail(error, EIO, "%s", fault_explain(guest, ret).text);
	for_each_mask_page(i, &found->pages)
		if (all_bytes_are(data + i * PAGE_BYTES, PAGE_BYTES, 0))
			mask_assign(&found->pages, i, 1, false);
	return 0;
}

void guest_touch(const uint8_t *span, size_t size)
{
	for (size_t done = 0; done < size;
	     done += bytes_in_page((uintptr_t)span + done, size - done))
		(void)*(const volatile uint8_t *)(span + done);
}

int guest_try_write(struct guest *guest, uint8_t *span, const uint8_t *data, size_t size)
{
	bool has_frame = true;

	for (size_t done = 0, chunk; has_frame && done < size; done += chunk) {
		guest_page_t page = guest_page_of(guest, span + done);
		struct block *block = block_lock(guest, page_block_index(page));

		chunk = bytes_in_page((uintptr_t)span + done, size - done);
		has_frame = entry_has_frame(block_entry(block, page_in_block(page)));
		block_forget_tries(block);
		if (has_frame)
			memcpy(block_page_bytes(guest, block, page_in_block(page)) +
				       (uintptr_t)(span + done) % PAGE_BYTES,
			       data + done, chunk);
		block_unlock(block);
	}
	return has_frame ? 0 : -EAGAIN;
}

int guest_write(struct guest *guest, uint64_t address, const void *data, size_t size,
		struct error *error)
{
	uint8_t *to = guest_span(guest, address, size);
	int ret = 0;

	if (!to)
		return not_ram(guest, address, size, error);
	for (size_t done = 0, chunk; !ret && done < size; done += chunk) {
		guest_page_t page = guest_page_of(guest, to + done);

		chunk = bytes_in_page(address + done, size - done);
		populate_note_write(guest, page);
		while (!ret &&
		       guest_try_write(guest, to + done, (const uint8_t *)data + done, chunk))
			ret = populate_page(guest, page, done + chunk < size, error);
	}
	return ret;
}
