#include "mm/evict.h"

#include <unistd.h>

#include "mm/block.h"
#include "mm/swap_file.h"

#define PARK_BATCH 32
/* The time that a guest gets to show that it uses a parked block. */
#define MIN_PARKED_MS 50
#define MAX_VICTIMS 8
#define FAILURE_PAUSE_MS 1000

struct search {
	buddy_nodes_t nodes;
	enum buddy_zone highest_zone;
	/* The coldest block so far: */
	uint64_t parked_ms, owner;
};

static bool would_help(struct guest *guest, const struct block *block, const struct search *search)
{
	struct buddy_frame_info info;

	if (guest->nr_resident < guest->config.min_pages + block->nr_resident)
		return false;
	for (unsigned i = 0, count; (count = block_next_run(block, &ALL_PAGES, &i)); i += count) {
		buddy_frame_info(guest->pool->buddy, entry_number(block_entry(block, i)), &info);
		if ((search->nodes & BIT(info.node)) && info.zone <= search->highest_zone)
			return true;
	}
	return false;
}

/* Parks blocks until a quarter of the guest is parked, and at least nr_forced of them. */
static void advance_hand(struct guest *guest, const struct search *search, unsigned nr_forced)
{
	unsigned parked = 0;

	for (uint64_t n = 0; n < 2 * guest->nr_blocks && parked < PARK_BATCH &&
			     (parked < nr_forced || guest->nr_parked < guest->nr_resident / 4);
	     n++) {
		struct block *block = block_lock(guest, guest->clock_hand++ % guest->nr_blocks);

		if (!block->young && !block->parked_ms && block->nr_resident &&
		    would_help(guest, block, search) && !block_park(guest, block)) {
			pool_count(guest->pool, COUNT_pgdeactivate, block->nr_resident);
			parked++;
		}
		block->young = false;
		block_unlock(block);
	}
}

static bool find_coldest(struct pool *pool, struct search *search, unsigned nr_forced)
{
	search->parked_ms = NEVER;
	for_each_guest(guest, pool) {
		if (guest->config.pin || guest->ending ||
		    !guest_resident_on(guest, search->nodes) ||
		    guest->nr_resident <= guest->config.min_pages)
			continue;
		advance_hand(guest, search, nr_forced);
		for (uint64_t i = 0; i < guest->nr_blocks; i++) {
			uint64_t parked_ms = guest->blocks[i].parked_ms;

			if (!parked_ms || parked_ms >= search->parked_ms)
				continue;

			struct block *block = block_lock(guest, i);

			if (would_help(guest, block, search)) {
				search->parked_ms = parked_ms;
				search->owner = guest_owner(guest, i * BLOCK_PAGES);
			}
			block_unlock(block);
		}
	}
	return search->parked_ms != NEVER;
}

static const uint8_t *page_in_arena(const struct guest *guest, const struct block *block,
				    unsigned i)
{
	return arena_address(guest->pool->arena, entry_number(block_entry(block, i)));
}

/* Those that are neither ballooned nor all zeros. */
static struct page_mask pages_worth_storing(const struct guest *guest, const struct block *block)
{
	struct page_mask mask = block_pages_of_kind(block, ENTRY_FRAME);

	for (unsigned i = 0; i < BLOCK_PAGES; i++)
		if (mask_test(&mask, i) &&
		    (mask_test(&block->ballooned, i) ||
		     all_bytes_are(page_in_arena(guest, block, i), PAGE_BYTES, 0)))
			mask_assign(&mask, i, 1, false);
	return mask;
}

/* A page that cannot be written keeps its frame. */
static unsigned swap_out(struct guest *guest, struct block *block, int *failure)
{
	struct page_mask unwritten = pages_worth_storing(guest, block);
	struct page_mask leaving = block_pages_of_kind(block, ENTRY_FRAME);
	entry_t entries[BLOCK_PAGES] = { 0 };
	struct pool *pool = guest->pool;

	pool_count(pool, COUNT_swpout_zero, mask_count(&leaving) - mask_count(&unwritten));
	for (unsigned i = 0, count; (count = block_next_run(block, &unwritten, &i));) {
		uint32_t slot;
		int stored = swap_store(pool->swap, page_in_arena(guest, block, i), count, &slot);

		if (stored < 0) {
			*failure = stored;
			break;
		}
		mask_assign(&unwritten, i, stored, false);
		pool_count(pool, COUNT_pswpout, stored);
		for (int n = 0; n < stored; n++)
			entries[i++] = ENTRY_SWAP | (slot + n);
	}
	leaving = mask_without(leaving, &unwritten);
	pool_count(pool, COUNT_swpout_fail, mask_count(&unwritten));
	if (mask_count(&leaving) && mask_count(&unwritten))
		block_split(guest, block);

	unsigned freed = block_free_frames(guest, block, &leaving);

	guest->nr_parked -= freed;
	for (unsigned i = 0; i < BLOCK_PAGES; i++)
		if (entries[i])
			block_set_entry(guest, block, i, entries[i]);
	block_unpark(guest, block);
	return freed;
}

/* With insist, it goes even if the guest has touched it meanwhile. */
static unsigned evict_coldest(struct pool *pool, const struct search *search, bool insist,
			      int *failure)
{
	struct guest *guest = pool_get_guest(pool, search->owner);
	uint64_t index = owner_index(search->owner) / BLOCK_PAGES;
	unsigned freed = 0;

	if (!guest)
		return 0;
	if (index < guest->nr_blocks) {
		struct block *block = block_lock(guest, index);

		if ((insist || block->parked_ms == search->parked_ms) &&
		    would_help(guest, block, search) &&
		    (block->parked_ms || !block_park(guest, block)))
			freed = swap_out(guest, block, failure);
		block_unlock(block);
	}
	guest_put(guest);
	return freed;
}

uint64_t evict(struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone)
{
	struct search search = { .nodes = nodes, .highest_zone = highest_zone };
	unsigned freed = 0;
	int failure = 0;

	if (!pool->swap || now_ms() < pool->reclaim.swap_retry_ms)
		return 0;
	for (unsigned n = 0; !freed && n < MAX_VICTIMS; n++) {
		if (!find_coldest(pool, &search, 0) && !find_coldest(pool, &search, 1))
			break;
		/* A touch saves only the first victim, or an all-hot guest would be immune. */
		if (!n)
			usleep(excess(search.parked_ms + MIN_PARKED_MS, now_ms()) * 1000);
		freed = evict_coldest(pool, &search, n > 0, &failure);
	}
	if (failure && !freed &&
	    !atomic_exchange(&pool->reclaim.swap_retry_ms, now_ms() + FAILURE_PAUSE_MS))
		pool_log(pool, "cannot swap: %s; the pages stay in memory",
			 failure == -EDQUOT ? "the swap file is full" : strerrordesc_np(-failure));
	if (freed && !failure)
		pool->reclaim.swap_retry_ms = 0;
	return freed;
}
