#include "mm/fault/fill.h"

#include <unistd.h>

#include "mm/balloon/pages.h"
#include "mm/core/pages.h"
#include "mm/core/placement.h"
#include "mm/core/pressure.h"
#include "mm/fault/prefetch.h"
#include "mm/reclaim/watch.h"
#include "mm/reclaim/workingset.h"
#include "mm/store/blocks.h"
#include "mm/store/snapshot.h"

/* The pause doubles from 1 ms, so a host that is short of memory gets a quarter of a second. */
#define MAX_TRIES 9

static void note_placement(struct guest *guest, struct block *block, unsigned i, buddy_pfn_t pfn)
{
	buddy_nodes_t node = BIT(buddy_node_of(guest->pool->buddy, pfn));

	if (guest->pool->nr_nodes == 1 ||
	    (placement_preferred(guest, block_page(guest, block, i)) & node))
		return;
	block->misplaced = true;
	guest_wake_compactd(guest);
}

static int alloc_huge(struct guest *guest, struct block *block, buddy_pfn_t *pfn)
{
	struct buddy_request request =
		placement_request(guest, block_page(guest, block, 0), BLOCK_ORDER);

	return pressure_spare_for(guest) < BLOCK_PAGES ||
			       buddy_alloc(guest->pool->buddy, &request, pfn)
		       ? -ENOMEM
		       : 0;
}

static void huge_filled(struct guest *guest, struct block *block, buddy_pfn_t pfn)
{
	block->misplaced = false;
	note_placement(guest, block, 0, pfn);
	pool_count(guest->pool, COUNT_thp_fault_alloc, 1);
}

int fault_fill_huge(struct guest *guest, struct block *block)
{
	buddy_pfn_t pfn;

	if (!block_is_untouched(block) || !placement_allows_huge(guest, block_index(guest, block)))
		return -EINVAL;
	if (alloc_huge(guest, block, &pfn) || !pages_fill_huge(guest, block, pfn, NULL))
		return -ENOMEM;
	huge_filled(guest, block, pfn);
	return 0;
}

/* Other faults in the queue must not wait for this guest's snapshot. */
static void leave_queue(const struct fault *fault)
{
	if (fault->wait)
		frame_wait_end(fault->wait);
}

/* A guest that has just read the block before this one, or this one's start, is likely to go on. */
static bool reads_in_order(const struct fault *fault, const struct block *block)
{
	unsigned i = page_in_block(fault->page);

	if (!fault->page.nr || fault->page.nr != fault->guest->loaded_end ||
	    block->stats[STAT_RESIDENT] != i)
		return false;
	if (!i)
		return block[-1].stats[STAT_RESIDENT] >= BLOCK_PAGES / 2;
	return i == MAX_PAGES_AHEAD && watch_pages_ahead(block, i) == i &&
	       !block->stats[STAT_SAVED];
}

static void load_huge(struct fault *fault, struct block *block)
{
	unsigned nr_missing = BLOCK_PAGES - block->stats[STAT_RESIDENT];
	struct guest *guest = fault->guest;
	buddy_pfn_t pfn;

	if (!((guest->populating && nr_missing == BLOCK_PAGES) || reads_in_order(fault, block)) ||
	    block->stats[STAT_SWAPPED] || block->stats[STAT_BALLOONED] ||
	    !placement_allows_huge(guest, block_index(guest, block)) ||
	    alloc_huge(guest, block, &pfn))
		return;
	if (block->stats[STAT_SAVED])
		leave_queue(fault);
	if (!store_load_huge(guest, block, pfn))
		return;
	huge_filled(guest, block, pfn);
	guest->loaded_end += nr_missing;
}

static bool is_saved(const struct block *block, unsigned i)
{
	return mask_test(&block->saved, i);
}

static bool is_stored(const struct block *block, unsigned i)
{
	return entry_state(block_entry(block, i)) == PAGE_STORED;
}

static bool continues_run(const struct block *block, unsigned i, unsigned count)
{
	entry_t first = block_entry(block, i);

	if (is_stored(block, i))
		return is_stored(block, i + count);
	if (first)
		return block_entry(block, i + count) == first + count;
	return !block_entry(block, i + count) && is_saved(block, i + count) == is_saved(block, i);
}

/* How many pages from i on go together: untouched, stored, saved, or adjacent in the window. */
static unsigned run_length(const struct fault *fault, const struct block *block, unsigned i,
			   unsigned end)
{
	entry_t first = block_entry(block, i);
	unsigned count = 0;

	if (is_stored(block, i) || is_saved(block, i))
		end = fault->loads ? MIN(end, i + MAX_PAGES_AHEAD) : i;
	else if (first && (!fault->window || fault->window->error))
		return 0;
	else if (first)
		end = MIN(end, i + swap_window_count(fault->window, block, i));
	while (i + count < end && continues_run(block, i, count) &&
	       (!mask_test(&block->ballooned, i + count) ||
		i + count == page_in_block(fault->page)))
		count++;
	return count;
}

/*
 * Returns how many pages are done, or -EBADMSG. Not inlined, so that only as much of the buffer as
 * is used becomes resident.
 */
static __attribute__((noinline)) int load_run(struct guest *guest, struct block *block, unsigned i,
					      buddy_pfn_t pfn, unsigned count)
{
	_Alignas(4096) uint8_t buffer[MAX_PAGES_AHEAD * PAGE_BYTES];
	uint8_t *data = buffer + sizeof(buffer) - count * PAGE_BYTES;
	bool was_saved = is_saved(block, i);

	assert(count <= MAX_PAGES_AHEAD);
	if (!was_saved) {
		store_read_pages(guest, block, i, count, data);
	} else if (snapshot_read_pages(guest, block, i, count, data)) {
		pool_free_frames(guest->pool, pfn, count);
		return -EBADMSG;
	}

	unsigned done = pages_fill(guest, block, i, pfn, count, data);

	guest->loaded_end = block_page(guest, block, i).nr + done;
	pool_count(guest->pool, was_saved ? COUNT_snapshot_in : COUNT_zswpin, done);
	if (was_saved)
		prefetch_record(guest, block, i, done);
	return (int)done;
}

static int fill_run(struct fault *fault, struct block *block, unsigned i, buddy_pfn_t pfn,
		    unsigned count)
{
	if (is_saved(block, i))
		leave_queue(fault);

	const uint8_t *data = entry_state(block_entry(block, i)) == PAGE_SWAPPED
				      ? swap_window_bytes(fault->window, block, i)
				      : NULL;
	int done = is_stored(block, i) || is_saved(block, i)
			   ? load_run(fault->guest, block, i, pfn, count)
			   : (int)pages_fill(fault->guest, block, i, pfn, count, data);

	if (done < 0)
		return done;
	if (done)
		note_placement(fault->guest, block, i, pfn);
	pool_count(fault->guest->pool, COUNT_pswpin, data ? done : 0);
	fault->nr_filled += done;
	return (unsigned)done < count ? -ENOBUFS : 0;
}

/* Backs what is missing in [i, end), until frames stop coming easily. */
static int fill_range(struct fault *fault, struct block *block, unsigned i, unsigned end)
{
	if (i == end)
		return 0;

	struct guest *guest = fault->guest;
	struct buddy_request request = placement_request(guest, fault->page, 0);
	struct buddy *buddy = guest->pool->buddy;
	buddy_pfn_t pfn = NO_FRAME;
	int ret = 0;

	request.flags |= fault->from_reserve ? BUDDY_MEMALLOC : 0;
	while (!ret && i < end) {
		unsigned limit = run_length(fault, block, i, end), count = 1;
		buddy_pfn_t next = NO_FRAME;

		if (!limit) {
			i++;
			continue;
		}
		if (pfn == NO_FRAME && pool_alloc(guest->pool, &request, &pfn))
			return -ENOMEM;
		/* Frames mostly come in order, and each run of them costs only one call. */
		for (limit = MIN(limit, BLOCK_PAGES - pfn % BLOCK_PAGES); count < limit;
		     count++, next = NO_FRAME)
			if (buddy_alloc(buddy, &request, &next) || next != pfn + count)
				break;
		ret = fill_run(fault, block, i, pfn, count);
		i += count;
		pfn = next;
	}
	if (pfn != NO_FRAME)
		buddy_free(buddy, pfn, 0, 0);
	return ret;
}

static unsigned cluster_end(const struct fault *fault)
{
	unsigned i = page_in_block(fault->page);

	return MIN(align_down(i, CLUSTER_PAGES) + CLUSTER_PAGES,
		   fault->guest->config.nr_pages - (fault->page.nr - i));
}

static int fill_small(struct fault *fault, struct block *block)
{
	struct guest *guest = fault->guest;
	unsigned i = page_in_block(fault->page), first = i, end = i + 1;
	bool swapped = entry_state(block_entry(block, i)) == PAGE_SWAPPED;
	int ret = 0;

	if (fault->loads) {
		unsigned ahead = watch_pages_ahead(block, i);

		if (ahead > 1 && pressure_spare_for(guest) >= ahead)
			end = MIN(i + ahead,
				  guest->config.nr_pages - block_page(guest, block, 0).nr);
	} else if ((fault->cluster || swapped) &&
		   (fault->from_reserve || pressure_spare_for(guest) >= CLUSTER_PAGES)) {
		first = align_down(i, CLUSTER_PAGES);
		end = cluster_end(fault);
	}
	if (fault->frame != NO_FRAME) {
		ret = fill_run(fault, block, i, fault->frame, 1);
		fault->frame = NO_FRAME;
	}
	/* The page that is waited for comes first, in case frames run out. */
	if (!ret)
		ret = fill_range(fault, block, i, end);
	if (!ret)
		fill_range(fault, block, first, i);
	if (entry_state(block_entry(block, i)) != PAGE_ACTIVE)
		return ret;
	pool_count(guest->pool, COUNT_pgmajfault, swapped);
	if (block->stats[STAT_RESIDENT] == BLOCK_PAGES)
		guest_wake_compactd(guest);
	return 0;
}

static int fill_locked(struct fault *fault, struct block *block)
{
	struct guest *guest = fault->guest;
	unsigned i = page_in_block(fault->page);

	while (entry_state(block_entry(block, i)) == PAGE_SWAPPED) {
		if (!fault->window)
			return -EWOULDBLOCK;
		if (swap_window_count(fault->window, block, i))
			break;
		if (guest->snapshot) /* it has to lock the block again */
			leave_queue(fault);
		swap_read_window(guest, block, i, align_down(i, CLUSTER_PAGES), cluster_end(fault),
				 fault->window);
	}
	watch_touch(guest, block, i);

	enum page_state state = entry_state(block_entry(block, i));

	if (state >= PAGE_ACTIVE)
		return state == PAGE_ACTIVE ? 0 : -EFAULT;
	if (state == PAGE_SWAPPED && fault->window->error) {
		fault->window->nr_slots = 0;
		return -EIO;
	}
	if (fault->wait)
		fault->wait->wants_working_set = workingset_has_lost(guest, block, i);
	if (!fault->may_allocate && !fault->from_reserve)
		return -ENOMEM;

	unsigned nr_resident = block->stats[STAT_RESIDENT];

	balloon_note_fault(guest, block, i);
	fault->loads = state == PAGE_STORED || is_saved(block, i);
	if (fault->loads) {
		watch_note_refault(guest, block);
		if (fault->frame == NO_FRAME)
			load_huge(fault, block);
	}

	int ret = fault->frame == NO_FRAME ? fault_fill_huge(guest, block) : -EINVAL;

	pool_count(guest->pool, COUNT_thp_fault_fallback, ret == -ENOMEM);
	/* The host may have taken only the start of the block. */
	if (entry_has_frame(block_entry(block, i)))
		ret = entry_state(block_entry(block, i)) == PAGE_ACTIVE ? 0 : -EFAULT;
	else
		ret = fill_small(fault, block);
	pool_count(guest->pool, COUNT_zswpfault, !ret && state == PAGE_STORED);
	if (!ret && (fault->loads || state == PAGE_SWAPPED))
		workingset_note_refault(guest, block, i, block->stats[STAT_RESIDENT] - nr_resident);
	return ret;
}

/* Returns NULL if the fault may not wait for a file, and the thread that has the lock does. */
static struct block *lock_block(const struct fault *fault)
{
	uint64_t index = page_block_index(fault->page);
	struct block *block =
		block_lock_unless(fault->guest, index, IO_SNAPSHOT | (fault->window ? 0 : IO_SWAP));

	if (block || !fault->window)
		return block;
	leave_queue(fault);
	return block_lock(fault->guest, index);
}

int fault_fill(struct fault *fault)
{
	int ret;

	fault->nr_filled = 0;
	for (unsigned tries = 1;; tries++) {
		struct block *block = lock_block(fault);

		if (!block)
			return -EWOULDBLOCK;
		ret = fill_locked(fault, block);
		block_unlock(block);
		if (!ret || ret == -ENOMEM || !fault->window || tries == MAX_TRIES)
			break;
		usleep(500 << tries);
	}
	if (fault->frame != NO_FRAME)
		buddy_free(fault->guest->pool->buddy, fault->frame, 0, 0);
	fault->frame = NO_FRAME;
	return ret;
}

void fault_fill_ahead(struct guest *guest, uint64_t index, const struct page_mask *pages)
{
	struct fault fault = { .guest = guest, .loads = true, .frame = NO_FRAME };
	struct block *block = block_lock(guest, index);

	for_each_mask_run(i, count, pages) {
		fault.page = block_page(guest, block, i);
		if (pressure_spare_for(guest) < count || fill_range(&fault, block, i, i + count))
			break;
	}
	block_unlock(block);
	pool_count(guest->pool, COUNT_snapshot_ahead, fault.nr_filled);
}

struct error fault_explain(const struct guest *guest, int ret)
{
	struct error error;

	if (ret == -EBADMSG)
		snapshot_explain(guest, &error);
	else if (ret == -EIO)
		error_set(&error, 0, "one of its pages cannot be read back from the swap file");
	else
		error_set(&error, 0,
			  ret == -ENOBUFS ? "the host has no memory for its pages"
					  : "the host refused to map its memory");
	return error;
}
