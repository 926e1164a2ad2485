#include "mm/block.h"

#include <assert.h>
#include <sys/mman.h>

#include "mm/swap_file.h"
#include "mm/uffd.h"

#ifndef MADV_COLLAPSE
#define MADV_COLLAPSE 25
#endif

struct block *block_lock_to_read(struct guest *guest, uint64_t index)
{
	assert(index < guest->nr_blocks);
	pthread_mutex_lock(&guest->blocks[index].lock);
	return &guest->blocks[index];
}

struct block *block_lock(struct guest *guest, uint64_t index)
{
	struct block *block = block_lock_to_read(guest, index);

	guest->nr_changes++;
	return block;
}

void block_unlock(struct block *block)
{
	pthread_mutex_unlock(&block->lock);
}

struct page_mask block_pages_of_kind(const struct block *block, entry_t kind)
{
	struct page_mask mask = mask_of(0, block->huge & kind ? BLOCK_PAGES : 0);

	for (unsigned i = 0; block->pages && i < BLOCK_PAGES; i++)
		if (block->pages[i] & kind)
			mask_assign(&mask, i, 1, true);
	return mask;
}

unsigned block_next_run(const struct block *block, const struct page_mask *mask, unsigned *i)
{
	if (block->huge && !*i && mask_count(mask) == BLOCK_PAGES)
		return BLOCK_PAGES;
	while (*i < BLOCK_PAGES && !(mask_test(mask, *i) && (block_entry(block, *i) & ENTRY_FRAME)))
		++*i;
	if (*i == BLOCK_PAGES)
		return 0;

	entry_t first = block_entry(block, *i);
	unsigned limit = BLOCK_PAGES - MAX(*i, first % BLOCK_PAGES), count = 1;

	while (count < limit && mask_test(mask, *i + count) &&
	       block_entry(block, *i + count) == first + count)
		count++;
	return count;
}

static void account(struct guest *guest, struct block *block, entry_t entry, int change)
{
	if (entry & ENTRY_FRAME) {
		unsigned node = buddy_node_of(guest->pool->buddy, entry_number(entry));

		block->nr_resident += change;
		guest->nr_resident += change;
		guest->nr_resident_on[node] += change;
		guest->pool->nr_resident += change;
	} else if (entry & ENTRY_SWAP) {
		block->nr_swapped += change;
		guest->nr_swapped += change;
	}
}

static void claim(struct guest *guest, const struct block *block, unsigned i, entry_t entry)
{
	if (entry & ENTRY_FRAME)
		buddy_set_owner(guest->pool->buddy, entry_number(entry),
				guest_owner(guest, block_first_page(guest, block) + i));
}

void block_set_entry(struct guest *guest, struct block *block, unsigned i, entry_t entry)
{
	assert(!block->huge);
	if (!block->pages)
		block->pages = zalloc(BLOCK_PAGES * sizeof(entry_t));
	account(guest, block, entry, 1);
	account(guest, block, block->pages[i], -1);
	claim(guest, block, i, entry);
	block->pages[i] = entry;
	if (!block->nr_resident && !block->nr_swapped) {
		free(block->pages);
		block->pages = NULL;
	}
}

void block_set_huge(struct guest *guest, struct block *block, entry_t entry)
{
	assert(!block->pages);
	account(guest, block, entry, BLOCK_PAGES);
	account(guest, block, block->huge, -(int)BLOCK_PAGES);
	claim(guest, block, 0, entry);
	guest->nr_huge += (int64_t)(!!entry - !!block->huge) * BLOCK_PAGES;
	block->huge = entry;
}

void block_split(struct guest *guest, struct block *block)
{
	if (!block->huge)
		return;
	buddy_split(guest->pool->buddy, entry_number(block->huge));
	block->pages = zalloc(BLOCK_PAGES * sizeof(entry_t));
	for (unsigned i = 0; i < BLOCK_PAGES; i++)
		block->pages[i] = block->huge + i;
	block->huge = 0;
	guest->nr_huge -= BLOCK_PAGES;
	pool_count(guest->pool, COUNT_thp_split_page, 1);
}

static void move_run_in(struct guest *guest, struct block *block, unsigned i, size_t size)
{
	uint8_t *from = arena_address(guest->pool->arena, entry_number(block_entry(block, i)));
	uint8_t *to = block_address(guest, block, i);
	size_t moved;

	if (!uffd_move(guest->uffd, to, from, size, &moved))
		return;
	/* The host holds on to a page. Nobody can write to it here, so a copy is as good. */
	block->has_table = true;
	if (uffd_copy(guest->uffd, to + moved, from + moved, size - moved)) {
		block->unmapped = true;
		guest_lose(guest, "the host refused to map its memory");
		uffd_wake(guest->uffd, to, size);
	}
	madvise(from + moved, size - moved, MADV_DONTNEED);
}

/*
 * A huge page that lands on an empty page table is split. MADV_DONTNEED frees the table on Linux
 * 6.14 and later; before that, the huge page has to be rebuilt. The split drops pages of zeros,
 * and the rebuild needs them all.
 */
static void move_huge_over_table(struct guest *guest, struct block *block)
{
	uint8_t *start = block_address(guest, block, 0);

	madvise(start, BLOCK_BYTES, MADV_DONTNEED);
	move_run_in(guest, block, 0, BLOCK_BYTES);
	if (guest->ending)
		return;
	madvise(start, BLOCK_BYTES, MADV_POPULATE_WRITE);
	block->has_table = madvise(start, BLOCK_BYTES, MADV_COLLAPSE) != 0;
}

void block_move_in(struct guest *guest, struct block *block, const struct page_mask *mask)
{
	if (block->huge && block->has_table && mask_count(mask) == BLOCK_PAGES) {
		move_huge_over_table(guest, block);
		return;
	}
	block->has_table |= !block->huge;
	for (unsigned i = 0, count; (count = block_next_run(block, mask, &i)); i += count)
		move_run_in(guest, block, i, count * PAGE_BYTES);
}

int block_move_out(struct guest *guest, struct block *block, const struct page_mask *mask)
{
	block->has_table |= !block->huge;
	for (unsigned i = 0, count; (count = block_next_run(block, mask, &i)); i += count) {
		size_t moved;
		int ret = arena_receive(guest->pool->arena, entry_number(block_entry(block, i)),
					block_address(guest, block, i), count, !block->has_table,
					&moved);

		if (ret) {
			struct page_mask gone = *mask;
			unsigned stayed = i + moved / PAGE_BYTES;

			mask_assign(&gone, stayed, BLOCK_PAGES - stayed, false);
			block_move_in(guest, block, &gone);
			return ret;
		}
	}
	return 0;
}

int block_park(struct guest *guest, struct block *block)
{
	int ret = block_move_out(guest, block, &ALL_PAGES);

	if (!ret) {
		block->parked_ms = now_ms();
		guest->nr_parked += block->nr_resident;
	}
	return ret;
}

void block_unpark(struct guest *guest, struct block *block)
{
	if (!block->parked_ms)
		return;
	block->parked_ms = 0;
	guest->nr_parked -= block->nr_resident;
	block_move_in(guest, block, &ALL_PAGES);
}

/* in_arena says which of these pages still have a host page. The others have none anywhere. */
static unsigned free_frames(struct guest *guest, struct block *block, const struct page_mask *mask,
			    const struct page_mask *in_arena)
{
	struct pool *pool = guest->pool;
	unsigned freed = 0;

	for (unsigned i = 0, count; (count = block_next_run(block, in_arena, &i)); i += count)
		arena_retire(pool->arena, entry_number(block_entry(block, i)), count);
	for (unsigned i = 0, count; (count = block_next_run(block, mask, &i)); i += count) {
		buddy_pfn_t pfn = entry_number(block_entry(block, i));

		freed += count;
		if (block->huge) {
			block_set_huge(guest, block, 0);
			buddy_free(pool->buddy, pfn, BLOCK_ORDER, 0);
			continue;
		}
		for (unsigned n = 0; n < count; n++) {
			block_set_entry(guest, block, i + n, 0);
			buddy_free(pool->buddy, pfn + n, 0, 0);
		}
	}
	pool_frames_freed(pool, freed);
	return freed;
}

unsigned block_free_frames(struct guest *guest, struct block *block, const struct page_mask *mask)
{
	return free_frames(guest, block, mask, mask);
}

unsigned block_discard(struct guest *guest, struct block *block, const struct page_mask *mask)
{
	for (unsigned i = 0; block->nr_swapped && i < BLOCK_PAGES; i++) {
		if (mask_test(mask, i) && (block->pages[i] & ENTRY_SWAP)) {
			swap_free(guest->pool->swap, entry_number(block->pages[i]));
			block_set_entry(guest, block, i, 0);
		}
	}

	unsigned first = 0, count = block_next_run(block, mask, &first);

	if (!count)
		return 0;
	block_unpark(guest, block);
	if (count < BLOCK_PAGES)
		block_split(guest, block);

	/*
	 * Each move flushes the TLB, and a scattered page would soon go to the host anyway. So only
	 * the first run moves, which makes the host split its huge page; the others are dropped in
	 * place.
	 */
	struct page_mask moving = guest->pool->config.prefault ? *mask : mask_of(first, count);

	if (block_move_out(guest, block, &moving))
		moving = mask_of(0, 0);

	struct page_mask dropped = mask_without(*mask, &moving);

	arena_drop(guest->pool->arena, block_address(guest, block, 0), &dropped);
	return free_frames(guest, block, mask, &moving);
}
