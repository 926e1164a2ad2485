#include "mm/store/writeback.h"

#include <sys/queue.h>

#include "mm/core/pages.h"
#include "mm/store/store.h"
#include "mm/store/swap_file.h"

#define CHUNK_PAGES 32

/* It is its block's, and is on a list unless a writer has just taken it off. */
struct writeback_entry {
	TAILQ_ENTRY(writeback_entry) link;
	uint64_t owner, serial;
	unsigned node;
	bool is_listed, was_spared;
};

TAILQ_HEAD(entry_list, writeback_entry);

struct writeback {
	pthread_mutex_t lock;
	uint64_t nr_noted;
	struct entry_list lists[BUDDY_MAX_NODES];
};

void writeback_create(struct pool *pool)
{
	if (!pool->config.compress || !pool->config.swap_path)
		return;
	pool->writeback = zalloc(sizeof(*pool->writeback));
	for (unsigned node = 0; node < BUDDY_MAX_NODES; node++)
		TAILQ_INIT(&pool->writeback->lists[node]);
}

void writeback_destroy(struct pool *pool)
{
	free(pool->writeback);
}

static void unlist(struct writeback *writeback, struct writeback_entry *entry)
{
	assert_locked(&writeback->lock);
	if (entry->is_listed)
		TAILQ_REMOVE(&writeback->lists[entry->node], entry, link);
	entry->is_listed = false;
}

void writeback_note(struct guest *guest, struct block *block, unsigned node)
{
	struct writeback *writeback = guest->pool->writeback;

	if (!writeback)
		return;
	if (!block->writeback_entry)
		block->writeback_entry = zalloc(sizeof(*block->writeback_entry));
	pthread_mutex_lock(&writeback->lock);
	unlist(writeback, block->writeback_entry);
	*block->writeback_entry = (struct writeback_entry){
		.owner = guest_owner(guest, block_first_page(guest, block)),
		.serial = writeback->nr_noted++,
		.node = node,
		.is_listed = true,
	};
	TAILQ_INSERT_TAIL(&writeback->lists[node], block->writeback_entry, link);
	pthread_mutex_unlock(&writeback->lock);
}

void writeback_forget(struct guest *guest, struct block *block)
{
	struct writeback *writeback = guest->pool->writeback;

	assert_locked(&block->lock);
	if (!block->writeback_entry)
		return;
	pthread_mutex_lock(&writeback->lock);
	unlist(writeback, block->writeback_entry);
	pthread_mutex_unlock(&writeback->lock);
	free(block->writeback_entry);
	block->writeback_entry = NULL;
}

/* Returns the block's owner, or 0. */
static uint64_t take_oldest(struct writeback *writeback, buddy_nodes_t nodes)
{
	struct writeback_entry *oldest = NULL;

	pthread_mutex_lock(&writeback->lock);
	for_each_bit(node, nodes) {
		struct writeback_entry *first = TAILQ_FIRST(&writeback->lists[node]);

		if (first && (!oldest || first->serial < oldest->serial))
			oldest = first;
	}

	uint64_t owner = oldest ? oldest->owner : 0;

	if (oldest)
		unlist(writeback, oldest);
	pthread_mutex_unlock(&writeback->lock);
	return owner;
}

/* Takes what it has written out of the mask. */
static int write_pages(struct guest *guest, const struct block *block, struct page_mask *unwritten,
		       entry_t entries[BLOCK_PAGES])
{
	_Alignas(4096) uint8_t buffer[CHUNK_PAGES * PAGE_BYTES];

	while (!mask_is_empty(unwritten)) {
		unsigned pages[CHUNK_PAGES], count = 0;
		uint32_t slot;

		for_each_mask_page(i, unwritten) {
			store_read(guest->pool->store, entry_number(block->pages[i]),
				   buffer + count * PAGE_BYTES);
			pages[count++] = i;
			if (count == CHUNK_PAGES)
				break;
		}
		for (unsigned done = 0; done < count;) {
			int written = swap_store(guest->pool->swap, buffer + done * PAGE_BYTES,
						 count - done, &slot);

			if (written < 0)
				return written;
			for (; written && done < count; written--, done++) {
				mask_assign(unwritten, pages[done], 1, false);
				entries[pages[done]] = entry_make(PAGE_SWAPPED, slot++);
			}
		}
	}
	return 0;
}

static unsigned write_block(struct guest *guest, struct block *block, int *failure)
{
	struct page_mask chosen = block_pages_in(block, PAGE_STORED);
	struct writeback_entry *entry = block->writeback_entry;
	entry_t entries[BLOCK_PAGES];

	for_each_mask_page(i, &chosen)
		if (!entry->was_spared &&
		    store_is_shared(guest->pool->store, entry_number(block->pages[i])))
			mask_assign(&chosen, i, 1, false);

	struct page_mask unwritten = chosen;

	block->nr_swap_outs++;
	block->in_io = true;

	int ret = write_pages(guest, block, &unwritten, entries);

	block->in_io = false;
	if (ret)
		*failure = ret;
	chosen = mask_without(chosen, &unwritten);
	pages_discard(guest, block, &chosen);
	block_set_each(guest, block, &chosen, entries);
	if (block->stats[STAT_STORED]) {
		writeback_note(guest, block, entry->node);
		entry->was_spared = true;
	}
	pool_count(guest->pool, COUNT_zswpwb, mask_count(&chosen));
	pool_count(guest->pool, COUNT_pswpout, mask_count(&chosen));
	return mask_count(&chosen);
}

unsigned writeback_oldest(struct pool *pool, buddy_nodes_t nodes, int *failure)
{
	unsigned nr_written = 0;
	uint64_t owner;

	/* Frames can have come to these nodes from another. */
	while (!nr_written && !*failure && store_frames_on(pool->store, nodes) &&
	       ((owner = take_oldest(pool->writeback, nodes)) ||
		(owner = take_oldest(pool->writeback, UINT64_MAX)))) {
		struct guest *guest = pool_get_guest(pool, owner);
		uint64_t index = owner_index(owner) / BLOCK_PAGES;

		if (guest && index < guest->nr_blocks) {
			struct block *block = block_lock(guest, index);

			if (block->stats[STAT_STORED])
				nr_written = write_block(guest, block, failure);
			block_unlock(block);
		}
		if (guest)
			guest_put(guest);
	}
	return nr_written;
}
