#include "mm/fault/fill.h"

#include <unistd.h>

#include "mm/balloon/pages.h"
#include "mm/core/pages.h"
#include "mm/core/placement.h"
#include "mm/core/pressure.h"
#include "mm/reclaim/probe.h"

/* The pause doubles from 1 ms, so a host that is short of memory gets a quarter of a second. */
#define MAX_TRIES 9
#define NS_PER_MS 1000000L

static void note_placement(struct guest *guest, struct block *block, unsigned i, buddy_pfn_t pfn)
{
	buddy_nodes_t node = BIT(buddy_node_of(guest->pool->buddy, pfn));

	if (guest->pool->nr_nodes == 1 ||
	    (placement_preferred(guest, block_first_page(guest, block) + i) & node))
		return;
	block->misplaced = true;
	guest_wake_compactd(guest);
}

static int alloc_huge(struct guest *guest, struct block *block, buddy_pfn_t *pfn)
{
	struct buddy_request request =
		placement_request(guest, block_first_page(guest, block), BLOCK_ORDER);

	return pressure_spare_for(guest) < BLOCK_PAGES ||
			       buddy_alloc(guest->pool->buddy, &request, pfn)
		       ? -ENOMEM
		       : 0;
}

static void huge_filled(struct guest *guest, struct block *block, buddy_pfn_t pfn)
{
	block->misplaced = false;
	block->young = true;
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

/* A guest that has just read the block before this one to its end is likely to go on. */
static void load_huge(const struct fault *fault, struct block *block)
{
	struct guest *guest = fault->guest;
	buddy_pfn_t pfn;

	if (fault->page % BLOCK_PAGES || !fault->page || fault->page != guest->loaded_end ||
	    block[-1].stats[STAT_RESIDENT] < BLOCK_PAGES / 2 || block->stats[STAT_RESIDENT] ||
	    block->stats[STAT_SWAPPED] || block->stats[STAT_BALLOONED] ||
	    !placement_allows_huge(guest, block_index(guest, block)) ||
	    alloc_huge(guest, block, &pfn) || !store_load_huge(guest, block, pfn))
		return;
	huge_filled(guest, block, pfn);
	guest->loaded_end += BLOCK_PAGES;
}

static bool is_stored(const struct block *block, unsigned i)
{
	return entry_state(block_entry(block, i)) == PAGE_STORED;
}

/* How many pages from i on go together: untouched, stored, or adjacent in the window. */
static unsigned run_length(const struct fault *fault, const struct block *block, unsigned i,
			   unsigned end)
{
	entry_t first = block_entry(block, i);
	unsigned count = 0;

	if (is_stored(block, i))
		end = fault->from_store ? end : i;
	else if (first && (!fault->window || fault->window->error))
		return 0;
	else if (first)
		end = MIN(end, i + swap_window_count(fault->window, block, i));
	while (i + count < end &&
	       (is_stored(block, i)
			? is_stored(block, i + count)
			: block_entry(block, i + count) == (first ? first + count : 0)) &&
	       (!mask_test(&block->ballooned, i + count) || i + count == fault->page % BLOCK_PAGES))
		count++;
	return count;
}

/* Not inlined, so that only as much of the buffer as is used becomes resident. */
static __attribute__((noinline)) unsigned load_run(struct guest *guest, struct block *block,
						   unsigned i, buddy_pfn_t pfn, unsigned count)
{
	_Alignas(4096) uint8_t buffer[PROBE_MAX_AHEAD * PAGE_BYTES];
	uint8_t *data = buffer + sizeof(buffer) - count * PAGE_BYTES;

	assert(count <= PROBE_MAX_AHEAD);
	store_read_pages(guest, block, i, count, data);

	unsigned done = pages_fill(guest, block, i, pfn, count, data);

	guest->loaded_end = block_first_page(guest, block) + i + done;
	pool_count(guest->pool, COUNT_zswpin, done);
	return done;
}

static int fill_run(struct fault *fault, struct block *block, unsigned i, buddy_pfn_t pfn,
		    unsigned count)
{
	const uint8_t *data = entry_state(block_entry(block, i)) == PAGE_SWAPPED
				      ? swap_window_bytes(fault->window, block, i)
				      : NULL;
	unsigned done = is_stored(block, i) ? load_run(fault->guest, block, i, pfn, count)
					    : pages_fill(fault->guest, block, i, pfn, count, data);

	if (done)
		note_placement(fault->guest, block, i, pfn);
	pool_count(fault->guest->pool, COUNT_pswpin, data ? done : 0);
	fault->nr_filled += done;
	return done < count ? -ENOBUFS : 0;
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
	unsigned i = fault->page % BLOCK_PAGES;

	return MIN(align_down(i, CLUSTER_PAGES) + CLUSTER_PAGES,
		   fault->guest->config.nr_pages - (fault->page - i));
}

static int fill_small(struct fault *fault, struct block *block)
{
	struct guest *guest = fault->guest;
	unsigned i = fault->page % BLOCK_PAGES, first = i, end = i + 1;
	bool swapped = entry_state(block_entry(block, i)) == PAGE_SWAPPED;
	int ret = 0;

	if (fault->from_store) {
		unsigned ahead = probe_pages_ahead(block, i);

		if (ahead > 1 && pressure_spare_for(guest) >= ahead)
			end = MIN(i + ahead,
				  guest->config.nr_pages - block_first_page(guest, block));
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
	unsigned i = fault->page % BLOCK_PAGES;

	while (entry_state(block_entry(block, i)) == PAGE_SWAPPED) {
		if (!fault->window)
			return -EWOULDBLOCK;
		if (swap_window_count(fault->window, block, i))
			break;
		swap_read_window(guest, block, i, align_down(i, CLUSTER_PAGES), cluster_end(fault),
				 fault->window);
	}
	block->young = true;
	if (block->stats[STAT_INACTIVE])
		probe_touch(guest, block, i);

	enum page_state state = entry_state(block_entry(block, i));

	if (state >= PAGE_ACTIVE)
		return state == PAGE_ACTIVE ? 0 : -EFAULT;
	if (state == PAGE_SWAPPED && fault->window->error) {
		fault->window->nr_slots = 0;
		return -EIO;
	}
	if (!fault->may_allocate && !fault->from_reserve)
		return -ENOMEM;
	balloon_note_fault(guest, block, i);
	fault->from_store = state == PAGE_STORED;
	if (fault->from_store) {
		probe_note_refault(guest, block);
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
	pool_count(guest->pool, COUNT_zswpfault, !ret && fault->from_store);
	return ret;
}

/* Returns NULL if the fault may not wait for the swap file, and the lock's holder writes to it. */
static struct block *lock_block(const struct fault *fault)
{
	struct block *block = &fault->guest->blocks[fault->page / BLOCK_PAGES];

	if (fault->window)
		return block_lock(fault->guest, fault->page / BLOCK_PAGES);
	if (!pthread_mutex_trylock(&block->lock))
		return block;
	while (!block->writeback) {
		struct timespec deadline;

		clock_gettime(CLOCK_REALTIME, &deadline);
		deadline.tv_nsec += NS_PER_MS;
		deadline.tv_sec += deadline.tv_nsec / (1000 * NS_PER_MS);
		deadline.tv_nsec %= 1000 * NS_PER_MS;
		if (!pthread_mutex_timedlock(&block->lock, &deadline))
			return block;
	}
	return NULL;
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

const char *fault_explain(int ret)
{
	if (ret == -ENOBUFS)
		return "the host has no memory for its pages";
	return ret == -EIO ? "one of its pages cannot be read back from the swap file"
			   : "the host refused to map its memory";
}
