#include "mm/store/writeback.h"

#include <sys/queue.h>

#include "mm/core/pages.h"
#include "mm/store/store.h"
#include "mm/store/swap_file.h"

#define CHUNK_PAGES 32
/* The limits of one call, unless it is the last resort. */
#define MAX_BLOCKS 8
#define MAX_SLOTS (MAX_BLOCKS * BLOCK_PAGES)
#define MIN_BYTES_PER_SLOT 64

/* A block's place in a list. The block owns it. */
struct writeback_entry {
	TAILQ_ENTRY(writeback_entry) link;
	uint64_t owner, stored_ms;
	uint64_t serial; /* of its latest move to the end of a list */
	unsigned node;
};

/* The stored pages that one call has chosen to write. */
struct choice {
	struct writeback_request request;
	uint64_t min_bytes_per_slot, max_slots;
	bitmap_word_t *handles;
	uint32_t handles_end;
	uint64_t nr_bytes, nr_slots;
	uint64_t owners[MAX_BLOCKS]; /* the blocks that refer to them, */
	unsigned nr_owners;
	bool is_spread; /* unless others do too */
	unsigned nr_freed;
	int failure;
};

TAILQ_HEAD(entry_list, writeback_entry);

struct writeback {
	pthread_mutex_t lock;
	uint64_t next_serial;
	struct entry_list lists[BUDDY_MAX_NODES];
};

void writeback_create(struct pool *pool)
{
	if (!pool_has_store(pool) || !pool_has_swap(pool))
		return;
	pool->writeback = pool_zalloc(pool, sizeof(*pool->writeback));
	for (unsigned node = 0; node < BUDDY_MAX_NODES; node++)
		TAILQ_INIT(&pool->writeback->lists[node]);
}

static void append(struct writeback *writeback, struct writeback_entry *entry)
{
	assert_locked(&writeback->lock);
	entry->serial = writeback->next_serial++;
	TAILQ_INSERT_TAIL(&writeback->lists[entry->node], entry, link);
}

void writeback_note(struct guest *guest, struct block *block, unsigned node)
{
	struct writeback *writeback = guest->pool->writeback;

	if (!writeback)
		return;
	writeback_forget(guest, block);
	block->writeback_entry = zalloc(sizeof(*block->writeback_entry));
	*block->writeback_entry = (struct writeback_entry){
		.owner = guest_owner(guest, block_page(guest, block, 0)),
		.stored_ms = now_ms(),
		.node = node,
	};
	pthread_mutex_lock(&writeback->lock);
	append(writeback, block->writeback_entry);
	pthread_mutex_unlock(&writeback->lock);
}

void writeback_forget(struct guest *guest, struct block *block)
{
	struct writeback *writeback = guest->pool->writeback;
	struct writeback_entry *entry = block->writeback_entry;

	assert_locked(&block->lock);
	if (!entry)
		return;
	pthread_mutex_lock(&writeback->lock);
	TAILQ_REMOVE(&writeback->lists[entry->node], entry, link);
	pthread_mutex_unlock(&writeback->lock);
	free(entry);
	block->writeback_entry = NULL;
}

/*
 * Moves the oldest block of these nodes to the end of its list, and returns its owner. Returns 0
 * once every block has moved since *end_serial was set, which the first call does.
 */
static uint64_t rotate(struct writeback *writeback, buddy_nodes_t nodes, uint64_t min_age_ms,
		       uint64_t *end_serial)
{
	struct writeback_entry *oldest = NULL;
	uint64_t owner = 0, now = now_ms();

	pthread_mutex_lock(&writeback->lock);
	*end_serial = MIN(*end_serial, writeback->next_serial);
	for_each_bit(node, nodes) {
		struct writeback_entry *first = TAILQ_FIRST(&writeback->lists[node]);

		if (first && first->serial < (oldest ? oldest->serial : *end_serial) &&
		    excess(now, first->stored_ms) >= min_age_ms)
			oldest = first;
	}
	if (oldest) {
		owner = oldest->owner;
		TAILQ_REMOVE(&writeback->lists[oldest->node], oldest, link);
		append(writeback, oldest);
	}
	pthread_mutex_unlock(&writeback->lock);
	return owner;
}

/* Clears the pages that it has written from `unwritten`. */
static int write_pages(struct guest *guest, const struct block *block, struct page_mask *unwritten,
		       entry_t entries[BLOCK_PAGES])
{
	_Alignas(4096) uint8_t buffer[CHUNK_PAGES * PAGE_BYTES];

	while (!mask_is_empty(unwritten)) {
		unsigned pages[CHUNK_PAGES], count = 0;
		uint32_t slot;

		for_each_mask_page(i, unwritten) {
			store_read(guest->pool, entry_number(block->pages[i]),
				   buffer + count * PAGE_BYTES);
			pages[count++] = i;
			if (count == CHUNK_PAGES)
				break;
		}
		for (unsigned done = 0; done < count;) {
			int written = swap_store(guest->pool, buffer + done * PAGE_BYTES,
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

static bool is_chosen(const struct choice *choice, uint32_t handle)
{
	return handle < choice->handles_end && bitmap_test(choice->handles, handle);
}

static void choose_from(struct guest *guest, struct block *block, struct choice *choice)
{
	struct page_mask stored = block_pages_in(block, PAGE_STORED);
	uint64_t nr_before = choice->nr_slots;

	for_each_mask_page(i, &stored) {
		uint32_t handle = entry_number(block->pages[i]);
		struct stored_page page = store_describe(guest->pool, handle);

		if (handle >= choice->handles_end || is_chosen(choice, handle) ||
		    !(page.nodes & choice->request.nodes) ||
		    page.size_bytes < page.refs * choice->min_bytes_per_slot ||
		    choice->nr_slots + page.refs > choice->max_slots)
			continue;
		bitmap_assign(choice->handles, handle, true);
		choice->nr_bytes += page.size_bytes;
		choice->nr_slots += page.refs;
		choice->is_spread |= page.refs > 1;
	}
	if (mask_is_empty(&stored))
		writeback_forget(guest, block);
	else if (choice->nr_slots > nr_before && choice->nr_owners == MAX_BLOCKS)
		choice->is_spread = true;
	else if (choice->nr_slots > nr_before)
		choice->owners[choice->nr_owners++] = block->writeback_entry->owner;
}

static void write_from(struct guest *guest, struct block *block, struct choice *choice)
{
	struct page_mask chosen = block_pages_in(block, PAGE_STORED);
	entry_t entries[BLOCK_PAGES];

	for_each_mask_page(i, &chosen)
		if (!is_chosen(choice, entry_number(block->pages[i])))
			mask_assign(&chosen, i, 1, false);
	if (mask_is_empty(&chosen) || choice->failure)
		return;

	struct page_mask unwritten = chosen;

	block->nr_swap_outs++;
	block->io = IO_SWAP;
	choice->failure = write_pages(guest, block, &unwritten, entries);
	block->io = 0;
	chosen = mask_without(chosen, &unwritten);
	choice->nr_freed += pages_discard(guest, block, &chosen);
	block_set_each(guest, block, &chosen, entries);
	if (!block->stats[STAT_STORED])
		writeback_forget(guest, block);
	pool_count(guest->pool, COUNT_zswpwb, mask_count(&chosen));
	pool_count(guest->pool, COUNT_pswpout, mask_count(&chosen));
}

typedef void visit_fn(struct guest *guest, struct block *block, struct choice *choice);

static void visit_block(struct guest *guest, uint64_t index, visit_fn *visit, struct choice *choice)
{
	struct block *block = block_lock_unless(guest, index, IO_SNAPSHOT);

	if (!block)
		return;
	if (block->writeback_entry)
		visit(guest, block, choice);
	block_unlock(block);
}

static void visit_owner(struct pool *pool, uint64_t owner, visit_fn *visit, struct choice *choice)
{
	struct guest *guest = pool_get_guest(pool, owner);

	if (!guest)
		return;
	if (page_block_index(owner_page(owner)) < guest->nr_blocks)
		visit_block(guest, page_block_index(owner_page(owner)), visit, choice);
	guest_put(guest);
}

/* A stored page does not know who refers to it, so shared ones take a look at every map. */
static void write_chosen(struct pool *pool, struct choice *choice)
{
	if (choice->is_spread) {
		for_each_guest(guest, pool)
			for (uint64_t i = 0; guest->stats[STAT_STORED] && i < guest->nr_blocks; i++)
				if (guest->blocks[i].stats[STAT_STORED])
					visit_block(guest, i, write_from, choice);
	} else {
		for (unsigned n = 0; n < choice->nr_owners; n++)
			visit_owner(pool, choice->owners[n], write_from, choice);
	}
	choice->nr_bytes = choice->nr_slots = choice->nr_owners = 0;
	choice->is_spread = false;
	choice->max_slots = MIN(choice->max_slots, swap_free_slots(pool));
}

/* Where slots are scarce they are for the pages that compress worst, or reclaim would run out. */
static uint64_t min_bytes_per_slot(const struct pool *pool, buddy_nodes_t nodes)
{
	uint64_t store_bytes = store_frames_in(pool, nodes, BUDDY_ZONE_MOVABLE) * PAGE_BYTES;

	if (swap_total_slots(pool) >= pool->nr_promised)
		return MIN_BYTES_PER_SLOT;
	return MAX(MIN_BYTES_PER_SLOT, store_bytes / (swap_free_slots(pool) + 1));
}

static void write_oldest(struct pool *pool, struct choice *choice, uint64_t max_blocks)
{
	struct writeback_request *request = &choice->request;
	uint64_t end_serial = UINT64_MAX;

	choice->handles = bitmap_create(choice->handles_end);
	while (max_blocks-- && !choice->nr_freed && !choice->failure && choice->max_slots) {
		uint64_t owner =
			rotate(pool->writeback, request->nodes, request->min_age_ms, &end_serial);

		/* Frames can have come to these nodes from another. */
		if (!owner)
			owner = rotate(pool->writeback, pool_all_nodes(pool), request->min_age_ms,
				       &end_serial);
		if (!owner)
			break;
		visit_owner(pool, owner, choose_from, choice);
		if (choice->nr_bytes >= PAGE_BYTES)
			write_chosen(pool, choice);
	}
	free((void *)choice->handles);
}

unsigned writeback_oldest(struct pool *pool, struct writeback_request request, int *failure)
{
	/* The last resort asks less of each slot with every lap, and in the end nothing. */
	for (uint64_t min_bytes = min_bytes_per_slot(pool, request.nodes);; min_bytes /= 8) {
		struct choice choice = { .request = request,
					 .min_bytes_per_slot = min_bytes,
					 .max_slots = swap_free_slots(pool),
					 .handles_end = store_handles_end(pool) };

		if (!request.last_resort)
			choice.max_slots = MIN(choice.max_slots, MAX_SLOTS);
		write_oldest(pool, &choice, request.last_resort ? UINT64_MAX : MAX_BLOCKS);
		if (choice.failure)
			*failure = choice.failure;
		if (choice.nr_freed || choice.failure || !request.last_resort || !min_bytes)
			return choice.nr_freed;
	}
}
