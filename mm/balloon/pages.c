/* Recording surrendered pages, and taking their frames. */
#include "mm/balloon/pages.h"

#include "mm/balloon/state.h"
#include "mm/core/pages.h"
#include "mm/core/pressure.h"

/* Under a shortage this recent, another guest is about to use the host's pages again. */
#define REUSE_MS 1000

int balloon_create(struct guest *guest, struct error *error)
{
	guest->balloon = zalloc(sizeof(*guest->balloon));
	guest->balloon->unflushed_blocks = bitmap_create(guest->nr_blocks);
	return doorbell_create(&guest->balloon->doorbell, error);
}

void balloon_leave_pool(struct guest *guest)
{
	bitmap_assign(guest->pool->balloon_drivers.ids, guest->id, false);
	bitmap_assign(guest->pool->unflushed_balloons.ids, guest->id, false);
}

void balloon_destroy(struct guest *guest)
{
	close_fd(guest->balloon->doorbell);
	free((void *)guest->balloon->unflushed_blocks);
	free(guest->balloon);
}

static unsigned take_frames(struct guest *guest, struct block *block, const struct page_mask *mask)
{
	unsigned freed = guest->config.pin ? 0 : pages_discard(guest, block, mask);
	struct pool *pool = guest->pool;

	pool_count(pool, COUNT_balloon_returned, freed);
	guest->balloon->reserve_used = excess(guest->balloon->reserve_used, freed);
	if (freed && !pressure_was_short(pool, UINT64_MAX, REUSE_MS))
		arena_scrub_soon(pool->arena);
	return freed;
}

static unsigned flush_block(struct guest *guest, struct block *block)
{
	unsigned freed = take_frames(guest, block, &block->ballooned);

	/*
	 * Cleared last, so that another thread that flushes waits for the lock and finds the frames
	 * free.
	 */
	bitmap_assign(guest->balloon->unflushed_blocks, block_index(guest, block), false);
	return freed;
}

/* Returns the number of pages that changed. */
static unsigned mark_block(struct guest *guest, uint64_t index, const struct page_mask *mask,
			   bool inflate)
{
	struct block *block = block_lock(guest, index);
	unsigned changed = block_set_ballooned(guest, block, mask, inflate);

	/* A driver that does not tell first may write to a resident page at any time, unseen. */
	if (inflate &&
	    (block->stats[STAT_BALLOONED] == BLOCK_PAGES || !guest->balloon->tells_first)) {
		flush_block(guest, block);
	} else if (inflate && block_has_data(block)) {
		bitmap_assign(guest->balloon->unflushed_blocks, index, true);
		bitmap_assign(guest->pool->unflushed_balloons.ids, guest->id, true);
	} else if (!inflate && block->stats[STAT_RESIDENT] == BLOCK_PAGES && !block->huge) {
		guest_wake_compactd(guest);
	}
	block_unlock(block);
	return changed;
}

static uint64_t mark_pages(struct guest *guest, const uint32_t *guest_pfns, size_t count,
			   bool inflate)
{
	struct page_mask mask = { 0 };
	uint64_t index = 0, changed = 0;

	for (size_t n = 0; n < count; n++) {
		void *address = guest_span(guest, guest_pfns[n] * PAGE_BYTES, PAGE_BYTES);

		if (!address)
			continue;

		guest_page_t page = guest_page_of(guest, address);

		if (page_block_index(page) != index && !mask_is_empty(&mask)) {
			changed += mark_block(guest, index, &mask, inflate);
			mask = (struct page_mask){ 0 };
		}
		index = page_block_index(page);
		mask_assign(&mask, page_in_block(page), 1, true);
	}
	return changed + (mask_is_empty(&mask) ? 0 : mark_block(guest, index, &mask, inflate));
}

static void announce_change(struct guest *guest, bool unasked_deflation)
{
	struct balloon *balloon = guest->balloon;

	pthread_mutex_lock(&balloon->lock);
	/* Deflate-on-OOM leaves the target alone, so the guest would only inflate again. */
	if (unasked_deflation && balloon->target_seen &&
	    guest->stats[STAT_BALLOONED] < balloon->target)
		balloon_back_off(guest);
	if (guest->stats[STAT_BALLOONED] == balloon->target)
		pthread_cond_broadcast(&balloon->changed);
	else /* the policy notices if it goes no further */
		guest->pool->ops->wake_balloon_policy(guest->pool);
	pthread_mutex_unlock(&balloon->lock);
	guest->notify(guest->notify_context, GUEST_BALLOON_CHANGED, NULL);
}

void balloon_inflate(struct guest *guest, const uint32_t *guest_pfns, size_t count)
{
	pool_count(guest->pool, COUNT_balloon_inflate, mark_pages(guest, guest_pfns, count, true));
	announce_change(guest, false);
}

void balloon_deflate(struct guest *guest, const uint32_t *guest_pfns, size_t count)
{
	uint64_t deflated = mark_pages(guest, guest_pfns, count, false);

	pool_count(guest->pool, COUNT_balloon_deflate, deflated);
	/* One page at a time is the guest's compaction, which has inflated another in its place. */
	announce_change(guest, deflated > 1);
}

/*
 * A driver that does not tell first deflates a page by touching it. With one that does, this is KVM
 * finishing a fault from before the page went in, and the page stays ballooned.
 */
void balloon_note_fault(struct guest *guest, struct block *block, unsigned i)
{
	if (mask_test(&block->ballooned, i) && !guest->balloon->tells_first) {
		const struct page_mask page = mask_of(i, 1);

		block_set_ballooned(guest, block, &page, false);
	}
}

struct page_mask balloon_surrendered_pages(const struct guest *guest, const struct block *block)
{
	struct page_mask resident = block_resident_pages(block);

	return guest->balloon->tells_first ? block->ballooned
					   : mask_without(block->ballooned, &resident);
}

void balloon_report_free(struct guest *guest, guest_page_t page, uint64_t nr_pages)
{
	pool_count(guest->pool, COUNT_balloon_reported, nr_pages);
	for (uint64_t count; nr_pages; nr_pages -= count, page.nr += count) {
		count = MIN(nr_pages, BLOCK_PAGES - page_in_block(page));
		const struct page_mask mask = mask_of(page_in_block(page), count);
		struct block *block = block_lock(guest, page_block_index(page));

		take_frames(guest, block, &mask);
		block_unlock(block);
	}
}

bool balloon_needs_flush(const struct guest *guest)
{
	return bitmap_test(guest->pool->unflushed_balloons.ids, guest->id);
}

/* Leaves the blocks that are in these kinds of I/O for next time. */
static uint64_t flush_guest(struct guest *guest, enum block_io io)
{
	uint64_t freed = 0;

	bitmap_assign(guest->pool->unflushed_balloons.ids, guest->id, false);
	for_each_member(index, guest->balloon->unflushed_blocks, guest->nr_blocks) {
		struct block *block =
			io ? block_lock_unless(guest, index, io) : block_lock(guest, index);

		if (block) {
			freed += flush_block(guest, block);
			block_unlock(block);
		} else {
			bitmap_assign(guest->pool->unflushed_balloons.ids, guest->id, true);
		}
	}
	return freed;
}

uint64_t balloon_flush(struct guest *guest)
{
	return flush_guest(guest, 0);
}

uint64_t balloons_flush(struct pool *pool, buddy_nodes_t nodes, bool even_if_inflating)
{
	uint64_t freed = 0;

	for_each_guest_in(guest, pool, &pool->unflushed_balloons)
		if ((guest_resident_on(guest, nodes) || guest->stats[STAT_STORED] ||
		     guest->stats[STAT_SWAPPED]) &&
		    (even_if_inflating ||
		     guest->stats[STAT_BALLOONED] >= balloon_status(guest).target))
			freed += flush_guest(guest, IO_SNAPSHOT);
	return freed;
}
