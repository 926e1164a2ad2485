#include "mm/fault.h"

#include <poll.h>

#include "mm/block.h"
#include "mm/oom.h"
#include "mm/reclaim.h"
#include "mm/swap_file.h"
#include "mm/tidy.h"
#include "mm/uffd.h"

/* A second fault in a split block backs this many pages. No guest node ends within them. */
#define CLUSTER_PAGES 32u
#define RETRY_MS 100
#define NO_FRAME UINT64_MAX

struct fault {
	struct guest *guest;
	uint64_t page;
	bool cluster;      /* back its neighbours too */
	bool may_starve;   /* a failure pauses or ends a guest */
	bool from_reserve; /* go below the min watermark */
	buddy_pfn_t frame; /* one that the slow path found for it, or NO_FRAME */
};

static void note_placement(struct guest *guest, struct block *block, uint64_t page, buddy_pfn_t pfn)
{
	if (placement_home(guest, page) & BIT(buddy_node_of(guest->pool->buddy, pfn)))
		return;
	block->spilled = true;
	guest->untidy = true;
}

int fault_back_huge(struct guest *guest, struct block *block)
{
	uint64_t page = block_first_page(guest, block);
	struct buddy_request request = placement_request(guest, page, BLOCK_ORDER);
	struct pool *pool = guest->pool;
	buddy_pfn_t pfn;

	if (!block_is_untouched(block) || !placement_allows_huge(guest, page / BLOCK_PAGES))
		return -EINVAL;
	if (reclaim_spare_for(guest) < BLOCK_PAGES || buddy_alloc(pool->buddy, &request, &pfn))
		return -ENOMEM;
	if (arena_prepare(pool->arena, pfn, BLOCK_PAGES, ARENA_ZEROED)) {
		buddy_free(pool->buddy, pfn, BLOCK_ORDER, 0);
		return -ENOMEM;
	}
	block_set_huge(guest, block, ENTRY_FRAME | pfn);
	block_move_in(guest, block, &ALL_PAGES);
	block->spilled = false;
	note_placement(guest, block, page, pfn);
	pool_count(pool, COUNT_thp_fault_alloc, 1);
	return 0;
}

/* How many pages from i on can be filled in one go: untouched, or next to each other in swap. */
static unsigned run_length(const struct block *block, unsigned i, unsigned end)
{
	entry_t first = block_entry(block, i);
	unsigned count = 1;

	while (i + count < end && !mask_test(&block->ballooned, i + count) &&
	       block_entry(block, i + count) == (first ? first + count : 0))
		count++;
	return count;
}

/* Gives pages from i on the frames from pfn on, with their contents, or frees those frames. */
static int fill_run(struct guest *guest, struct block *block, unsigned i, buddy_pfn_t pfn,
		    unsigned count)
{
	const struct page_mask run = mask_of(i, count);
	struct pool *pool = guest->pool;
	entry_t entry = block_entry(block, i);
	int ret = 0;

	if (arena_prepare(pool->arena, pfn, count, entry ? ARENA_ANY : ARENA_ZEROED)) {
		ret = -ENOMEM;
	} else if (entry && swap_read(pool->swap, entry_number(entry),
				      arena_address(pool->arena, pfn), count)) {
		arena_retire(pool->arena, pfn, count);
		ret = -EIO;
	}
	for (unsigned n = 0; n < count; n++) {
		if (ret) {
			buddy_free(pool->buddy, pfn + n, 0, 0);
			continue;
		}
		block_set_entry(guest, block, i + n, ENTRY_FRAME | (pfn + n));
		if (entry)
			swap_free(pool->swap, entry_number(entry) + n);
	}
	if (ret)
		return ret;
	block_move_in(guest, block, &run);
	note_placement(guest, block, block_first_page(guest, block) + i, pfn);
	pool_count(pool, COUNT_pswpin, entry ? count : 0);
	return 0;
}

/* Backs what is missing in [i, end), until frames stop coming easily. */
static int back_range(const struct fault *fault, struct block *block, unsigned i, unsigned end)
{
	struct guest *guest = fault->guest;
	struct buddy_request request =
		placement_request(guest, block_first_page(guest, block) + i, 0);
	struct buddy *buddy = guest->pool->buddy;
	buddy_pfn_t pfn = NO_FRAME;
	int ret = 0;

	request.flags |= fault->from_reserve ? BUDDY_MEMALLOC : 0;
	while (!ret && i < end) {
		bool wanted = i == fault->page % BLOCK_PAGES || !mask_test(&block->ballooned, i);

		if (!wanted || (block_entry(block, i) & ENTRY_FRAME)) {
			i++;
			continue;
		}
		if (pfn == NO_FRAME && pool_alloc(guest->pool, &request, &pfn))
			return -ENOMEM;

		/* Frames mostly come in order, and each run of them costs only one move. */
		unsigned limit = MIN(run_length(block, i, end), BLOCK_PAGES - pfn % BLOCK_PAGES);
		unsigned count = 1;
		buddy_pfn_t next = NO_FRAME;

		for (; count < limit; count++, next = NO_FRAME)
			if (buddy_alloc(buddy, &request, &next) || next != pfn + count)
				break;
		ret = fill_run(guest, block, i, pfn, count);
		i += count;
		pfn = next;
	}
	if (pfn != NO_FRAME)
		buddy_free(buddy, pfn, 0, 0);
	return ret;
}

static int back_small(struct fault *fault, struct block *block)
{
	struct guest *guest = fault->guest;
	unsigned i = fault->page % BLOCK_PAGES, first = i, end = i + 1;
	unsigned nr_resident = block->nr_resident;
	bool swapped = block_entry(block, i) & ENTRY_SWAP;
	int ret;

	if ((fault->cluster || swapped) &&
	    (fault->from_reserve || reclaim_spare_for(guest) >= CLUSTER_PAGES)) {
		first = align_down(i, CLUSTER_PAGES);
		end = MIN(first + CLUSTER_PAGES, guest->config.nr_pages - (fault->page - i));
	}
	if (fault->frame != NO_FRAME) {
		ret = fill_run(guest, block, i, fault->frame, 1);
		fault->frame = NO_FRAME;
	} else {
		/* The page that is waited for comes first, in case frames run out. */
		ret = back_range(fault, block, i, end);
		if (!ret)
			back_range(fault, block, first, i);
	}
	if (fault->from_reserve)
		reclaim_charge_reserve(guest, block->nr_resident - nr_resident);
	if (!(block_entry(block, i) & ENTRY_FRAME))
		return ret;
	pool_count(guest->pool, COUNT_pgmajfault, swapped);
	if (block->nr_resident == BLOCK_PAGES)
		guest->untidy = true;
	return 0;
}

/* Serves a fault if that needs no waiting. */
static int try_fault(struct fault *fault)
{
	struct guest *guest = fault->guest;
	struct block *block = block_lock(guest, fault->page / BLOCK_PAGES);
	unsigned i = fault->page % BLOCK_PAGES;
	int ret = 0;

	pool_count(guest->pool, COUNT_pgactivate, block->parked_ms ? block->nr_resident : 0);
	block_unpark(guest, block);
	block->young = true;
	if (block_entry(block, i) & ENTRY_FRAME) {
		uffd_wake(guest->uffd, guest->base + fault->page * PAGE_BYTES, PAGE_BYTES);
	} else {
		balloon_note_fault(guest, block, i);
		ret = fault->frame == NO_FRAME ? fault_back_huge(guest, block) : -EINVAL;
		pool_count(guest->pool, COUNT_thp_fault_fallback, ret == -ENOMEM);
		if (ret)
			ret = back_small(fault, block);
	}
	block_unlock(block);
	return ret;
}

/* Tries what comes easily, then the reserve, and then the slow path once. */
static int handle_fault(struct fault *fault)
{
	struct guest *guest = fault->guest;

	fault->frame = NO_FRAME;
	int ret = try_fault(fault);

	if (ret == -ENOMEM && reclaim_may_use_reserve(guest)) {
		fault->from_reserve = true;
		ret = try_fault(fault);
		fault->from_reserve = false;
	}
	if (ret == -ENOMEM &&
	    !reclaim_alloc_frame(guest, fault->page, fault->may_starve, &fault->frame)) {
		ret = try_fault(fault);
		if (fault->frame != NO_FRAME)
			buddy_free(guest->pool->buddy, fault->frame, 0, 0);
	}
	reclaim_watch(guest);
	if (guest->untidy)
		tidy_schedule(guest->pool);
	return ret;
}

int fault_back_page(struct guest *guest, uint64_t page, struct error *error)
{
	struct fault fault = { .guest = guest, .page = page, .cluster = true };
	int ret = handle_fault(&fault);

	if (ret == -ENOMEM)
		return fail(error, ENOMEM,
			    "no memory is left for %s on node %s; end or balloon a guest, or add "
			    "--swap",
			    guest->config.name, LIST_TEXT(placement_allowed(guest)));
	return ret ? fail(error, EIO, "cannot read the swap file") : 0;
}

int fault_populate(struct guest *guest, struct error *error)
{
	int ret = 0;

	for (uint64_t page = 0; !ret && page < guest->config.nr_pages; page++) {
		struct block *block = block_lock(guest, page / BLOCK_PAGES);
		bool resident = block_entry(block, page % BLOCK_PAGES) & ENTRY_FRAME;

		block_unlock(block);
		if (!resident)
			ret = fault_back_page(guest, page, error);
	}
	return ret;
}

/* The map does not know of this page of zeros, so from now on nothing more may be moved in. */
static void end_abandoned_fault(struct guest *guest, uint64_t page)
{
	struct block *block = block_lock(guest, page / BLOCK_PAGES);

	block_unpark(guest, block);
	block->has_table |= !block->huge;
	uffd_zero(guest->uffd, guest->base + page * PAGE_BYTES);
	block_unlock(block);
}

/* Returns when the page is there. A guest that cannot have it waits until it has been halted. */
static void serve_fault(struct guest *guest, uint64_t page, bool cluster)
{
	struct fault fault = {
		.guest = guest, .page = page, .cluster = cluster, .may_starve = true
	};

	pool_count(guest->pool, COUNT_pgfault, 1);
	while (!guest->abandoned) {
		int ret = guest->ending ? -ENOMEM : handle_fault(&fault);

		if (!ret) {
			oom_fed(guest);
			return;
		}
		if (ret != -ENOMEM)
			guest_lose(guest,
				   "one of its pages cannot be read back from the swap file");
		reclaim_wait(guest, reclaim_spare_for(guest) ? 1 : RETRY_MS);
	}
	end_abandoned_fault(guest, page);
}

static void fault_main(void *argument)
{
	struct guest *guest = argument;
	struct pollfd fds[] = { { guest->uffd, POLLIN, 0 }, { guest->stop_doorbell, POLLIN, 0 } };
	uint64_t last_block = UINT64_MAX, due_ms = NEVER;
	uintptr_t address;

	while (poll(fds, ARRAY_SIZE(fds), timeout_until(due_ms)) < 0 || !fds[1].revents) {
		while (fds[0].revents && uffd_next_fault(guest->uffd, &address)) {
			uint64_t page = (address - (uintptr_t)guest->base) / PAGE_BYTES;

			serve_fault(guest, page, page / BLOCK_PAGES == last_block);
			last_block = page / BLOCK_PAGES;
			ahead_note_fault(guest, last_block);
		}
		due_ms = ahead_step(guest);
	}
}

int fault_start(struct guest *guest, struct error *error)
{
	doorbell_clear(guest->stop_doorbell);
	return thread_start(&guest->fault_thread, THREAD_CONTROL, "fault", fault_main, guest,
			    error);
}

void fault_stop(struct guest *guest)
{
	doorbell_ring(guest->stop_doorbell);
	thread_join(&guest->fault_thread);
}
