#include "mm/arena.h"

#include <numaif.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#include "mm/base/thread.h"
#include "mm/uffd.h"

/* Long enough for a page that is about to be used again to stay. */
#define IDLE_MS 250
#define POISON_BYTE 0xaa
#define NR_LOCKS 64

struct arena_block {
	struct page_mask idle;
	uint64_t retired_ms;
	bool dirty;        /* idle pages may hold data */
	bool has_table;    /* the host has a page table here, which would split a huge page */
	uint8_t host_node; /* plus one; 0 if any will do */
};

struct arena {
	uint8_t *base;
	uint64_t nr_blocks;
	int uffd, pidfd;
	bool prefault;
	uint8_t *zeros; /* a block that is only ever read, and so is never resident */
	struct arena_block *blocks;
	pthread_mutex_t block_locks[NR_LOCKS];
	_Atomic uint64_t *unscrubbed; /* a bit for each dirty block */
	_Atomic uint64_t last_retired_block;
	_Atomic uint64_t nr_idle;
};

static pthread_mutex_t *lock_of(struct arena *arena, buddy_pfn_t pfn)
{
	return &arena->block_locks[pfn / BLOCK_PAGES % NR_LOCKS];
}

static struct arena_block *lock_block(struct arena *arena, buddy_pfn_t pfn)
{
	pthread_mutex_lock(lock_of(arena, pfn));
	return &arena->blocks[pfn / BLOCK_PAGES];
}

static void unlock_block(struct arena *arena, buddy_pfn_t pfn)
{
	pthread_mutex_unlock(lock_of(arena, pfn));
}

static void set_idle(struct arena *arena, struct arena_block *block, unsigned first, unsigned count,
		     bool idle)
{
	uint64_t before = mask_count(&block->idle);

	mask_assign(&block->idle, first, count, idle);
	arena->nr_idle += mask_count(&block->idle) - before;
	block->has_table |= count < BLOCK_PAGES;
}

static unsigned frames_in_block(buddy_pfn_t pfn, buddy_pfn_t end)
{
	return MIN(end - pfn, BLOCK_PAGES - pfn % BLOCK_PAGES);
}

uint8_t *arena_address(const struct arena *arena, buddy_pfn_t pfn)
{
	return arena->base + pfn * PAGE_BYTES;
}

uint64_t arena_idle_frames(const struct arena *arena)
{
	return arena->nr_idle;
}

uint64_t arena_unscrubbed_blocks(const struct arena *arena)
{
	uint64_t count = 0;

	for (uint64_t word = 0; word < div_up(arena->nr_blocks, 64); word++)
		count += __builtin_popcountll(arena->unscrubbed[word]);
	return count;
}

int arena_create(buddy_pfn_t end_pfn, bool prefault, struct arena **created, struct error *error)
{
	struct arena *arena = zalloc(sizeof(*arena));
	struct error ignored;

	/* A pool without guests needs none, and a launch reports the failure. */
	uffd_open(&arena->uffd, &ignored);
	arena->pidfd = (int)syscall(SYS_pidfd_open, getpid(), 0);
	arena->nr_blocks = div_up(end_pfn, BLOCK_PAGES);
	arena->prefault = prefault;
	arena->unscrubbed = zalloc(div_up(arena->nr_blocks, 64) * sizeof(uint64_t));
	arena->zeros = map_sparse(BLOCK_BYTES);
	arena->blocks = map_sparse(arena->nr_blocks * sizeof(*arena->blocks));
	arena->base = uffd_map(arena->uffd, UFFD_DESTINATION, arena->nr_blocks * BLOCK_BYTES);
	if (!arena->zeros || !arena->blocks || !arena->base) {
		int ret = fail_errno(error, "cannot reserve address space for the pool");

		arena_destroy(arena);
		return ret;
	}
	*created = arena;
	return 0;
}

void arena_destroy(struct arena *arena)
{
	if (arena->base)
		munmap(arena->base, arena->nr_blocks * BLOCK_BYTES);
	if (arena->blocks)
		munmap(arena->blocks, arena->nr_blocks * sizeof(*arena->blocks));
	if (arena->zeros)
		munmap(arena->zeros, BLOCK_BYTES);
	close_fd(arena->uffd);
	close_fd(arena->pidfd);
	free((void *)arena->unscrubbed);
	free(arena);
}

static int bind_range(uint8_t *start, size_t size, unsigned host_node)
{
	unsigned long nodes = BIT(host_node);

	return mbind(start, size, MPOL_BIND, &nodes, 8 * sizeof(nodes) + 1, 0) ? negative_errno()
									       : 0;
}

int arena_bind(struct arena *arena, buddy_pfn_t start, buddy_pfn_t end, unsigned host_node,
	       struct error *error)
{
	uint64_t first = start / BLOCK_PAGES, count = div_up(end, BLOCK_PAGES) - first;

	if (bind_range(arena->base + first * BLOCK_BYTES, count * BLOCK_BYTES, host_node))
		return fail_errno(error,
				  "cannot bind memory to host node %u (/sys/devices/system/node "
				  "lists the host's nodes)",
				  host_node);
	for (uint64_t i = first; i < first + count; i++)
		arena->blocks[i].host_node = host_node + 1;
	return 0;
}

static int populate(uint8_t *start, size_t size)
{
	if (!madvise(start, size, MADV_POPULATE_WRITE))
		return 0;

	int ret = negative_errno();

	madvise(start, size, MADV_DONTNEED);
	return ret;
}

int arena_prefault(struct arena *arena, buddy_pfn_t start, buddy_pfn_t end)
{
	int ret = 0;

	for (buddy_pfn_t pfn = start; arena->prefault && !ret && pfn < end;) {
		unsigned count = frames_in_block(pfn, end);
		struct arena_block *block = lock_block(arena, pfn);
		uint8_t *address = arena_address(arena, pfn);

		/* The rest of a partial block may be in use, and must not get a huge page. */
		if (count == BLOCK_PAGES) {
			ret = populate(address, BLOCK_BYTES);
			set_idle(arena, block, 0, count, !ret);
		}
		unlock_block(arena, pfn);
		pfn += count;
	}
	return ret;
}

/*
 * Moves the huge page that was retired last to an absent block, if it is still idle. This spares
 * the host clearing a page that migration is about to overwrite, and keeps RSS level meanwhile.
 */
static bool recycle_huge_page(struct arena *arena, buddy_pfn_t pfn, unsigned host_node)
{
	buddy_pfn_t donor_pfn = arena->last_retired_block * BLOCK_PAGES;
	struct arena_block *donor = lock_block(arena, donor_pfn);
	bool usable = !arena->prefault && !donor->has_table && donor->host_node == host_node &&
		      mask_count(&donor->idle) == BLOCK_PAGES;
	size_t moved;

	if (usable) {
		set_idle(arena, donor, 0, BLOCK_PAGES, false);
		if (uffd_move(arena->uffd, arena_address(arena, pfn),
			      arena_address(arena, donor_pfn), BLOCK_BYTES, &moved)) {
			madvise(arena_address(arena, donor_pfn), BLOCK_BYTES, MADV_DONTNEED);
			madvise(arena_address(arena, pfn), BLOCK_BYTES, MADV_DONTNEED);
			usable = false;
		}
	}
	unlock_block(arena, donor_pfn);
	return usable;
}

static int prepare_huge(struct arena *arena, buddy_pfn_t pfn, const struct arena_block *was,
			enum arena_contents contents)
{
	uint8_t *address = arena_address(arena, pfn);
	bool present = !was->has_table && mask_count(&was->idle) == BLOCK_PAGES;

	if (was->has_table) {
		/* Before Linux 6.14, MADV_DONTNEED would leave the page table behind. */
		int ret = uffd_remap(arena->uffd, UFFD_DESTINATION, address, BLOCK_BYTES);

		if (!ret && was->host_node)
			ret = bind_range(address, BLOCK_BYTES, was->host_node - 1);
		if (ret) {
			madvise(address, BLOCK_BYTES, MADV_DONTNEED);
			return ret;
		}
		lock_block(arena, pfn)->has_table = false;
		unlock_block(arena, pfn);
	}
	if (!present && !recycle_huge_page(arena, pfn, was->host_node))
		return populate(address, BLOCK_BYTES);
	if (contents == ARENA_ZEROED && (was->dirty || !present))
		memset(address, 0, BLOCK_BYTES);
	return 0;
}

static int prepare_small(struct arena *arena, buddy_pfn_t pfn, unsigned nr_frames,
			 const struct arena_block *was, enum arena_contents contents)
{
	unsigned first = pfn % BLOCK_PAGES, end = first + nr_frames;

	for (unsigned i = first, count; i < end; i += count) {
		uint8_t *address = arena_address(arena, pfn + i - first);
		int ret = 0;

		count = mask_run(&was->idle, i, end);
		/* A touch would make the host fill the whole block with a huge page. */
		if (!mask_test(&was->idle, i))
			ret = uffd_copy(arena->uffd, address, arena->zeros, count * PAGE_BYTES);
		else if (contents == ARENA_ZEROED && was->dirty)
			memset(address, 0, count * PAGE_BYTES);
		if (ret) {
			madvise(arena_address(arena, pfn), nr_frames * PAGE_BYTES, MADV_DONTNEED);
			return ret;
		}
	}
	return 0;
}

int arena_prepare(struct arena *arena, buddy_pfn_t pfn, unsigned nr_frames,
		  enum arena_contents contents)
{
	struct arena_block *block = lock_block(arena, pfn);
	struct arena_block was = *block;

	set_idle(arena, block, pfn % BLOCK_PAGES, nr_frames, false);
	unlock_block(arena, pfn);
	if (nr_frames == BLOCK_PAGES)
		return prepare_huge(arena, pfn, &was, contents);
	return prepare_small(arena, pfn, nr_frames, &was, contents);
}

int arena_receive(struct arena *arena, buddy_pfn_t pfn, uint8_t *from, unsigned nr_frames,
		  bool huge, size_t *moved_bytes)
{
	if (!huge) {
		lock_block(arena, pfn)->has_table = true;
		unlock_block(arena, pfn);
	}
	return uffd_move(arena->uffd, arena_address(arena, pfn), from, nr_frames * PAGE_BYTES,
			 moved_bytes);
}

void arena_drop(const struct arena *arena, uint8_t *block_start, const struct page_mask *pages)
{
	struct iovec runs[BLOCK_PAGES / 2];
	size_t nr_runs = 0;

	for (unsigned i = 0, count; i < BLOCK_PAGES; i += count) {
		count = mask_run(pages, i, BLOCK_PAGES);
		if (mask_test(pages, i))
			runs[nr_runs++] =
				(struct iovec){ block_start + i * PAGE_BYTES, count * PAGE_BYTES };
	}
	/* Linux allows this from 6.13 on. */
	if (nr_runs > 1 && syscall(SYS_process_madvise, arena->pidfd, runs, nr_runs, MADV_DONTNEED,
				   0) == (long)(mask_count(pages) * PAGE_BYTES))
		return;
	for (size_t i = 0; i < nr_runs; i++)
		madvise(runs[i].iov_base, runs[i].iov_len, MADV_DONTNEED);
}

void arena_retire(struct arena *arena, buddy_pfn_t pfn, unsigned nr_frames)
{
	uint64_t index = pfn / BLOCK_PAGES;
	struct arena_block *block = lock_block(arena, pfn);

	set_idle(arena, block, pfn % BLOCK_PAGES, nr_frames, true);
	/* Counted from the first page, so that a trickle cannot keep the others here. */
	if (!block->dirty || nr_frames == BLOCK_PAGES)
		block->retired_ms = now_ms();
	block->dirty = true;
	arena->unscrubbed[index / 64] |= BIT(index % 64);
	unlock_block(arena, pfn);
	if (nr_frames == BLOCK_PAGES)
		arena->last_retired_block = index;
}

static void scrub_block(struct arena *arena, uint64_t index, bool keep_resident)
{
	struct arena_block *block = &arena->blocks[index];
	uint8_t *start = arena_address(arena, index * BLOCK_PAGES);

	if (!keep_resident) {
		arena_drop(arena, start, &block->idle);
		set_idle(arena, block, 0, BLOCK_PAGES, false);
	}
	for (unsigned i = 0, count; block->dirty && i < BLOCK_PAGES; i += count) {
		count = mask_run(&block->idle, i, BLOCK_PAGES);
		if (mask_test(&block->idle, i))
			memset(start + i * PAGE_BYTES, 0, count * PAGE_BYTES);
	}
	block->dirty = false;
	arena->unscrubbed[index / 64] &= ~BIT(index % 64);
}

void arena_retire_zeros(struct arena *arena, buddy_pfn_t pfn)
{
	struct arena_block *block = lock_block(arena, pfn);

	set_idle(arena, block, 0, BLOCK_PAGES, true);
	block->dirty = false;
	scrub_block(arena, pfn / BLOCK_PAGES, arena->prefault);
	unlock_block(arena, pfn);
}

uint64_t arena_scrub(struct arena *arena)
{
	uint64_t next_ms = NEVER;

	for (uint64_t word = 0; word < div_up(arena->nr_blocks, 64); word++) {
		for_each_bit(bit, arena->unscrubbed[word]) {
			uint64_t index = word * 64 + bit;
			struct arena_block *block = lock_block(arena, index * BLOCK_PAGES);

			if (now_ms() >= block->retired_ms + IDLE_MS)
				scrub_block(arena, index, arena->prefault);
			else
				next_ms = IDLE_MS / 4;
			unlock_block(arena, index * BLOCK_PAGES);
		}
	}
	return next_ms;
}

static void scrub_range(struct arena *arena, buddy_pfn_t pfn, uint64_t nr_frames,
			bool keep_resident)
{
	for (buddy_pfn_t end = pfn + nr_frames; pfn < end; pfn += frames_in_block(pfn, end)) {
		if (mask_count(&lock_block(arena, pfn)->idle))
			scrub_block(arena, pfn / BLOCK_PAGES, keep_resident);
		unlock_block(arena, pfn);
	}
}

void arena_zero(struct arena *arena, buddy_pfn_t pfn, uint64_t nr_frames)
{
	scrub_range(arena, pfn, nr_frames, arena->prefault);
}

void arena_release(struct arena *arena, buddy_pfn_t pfn, uint64_t nr_frames)
{
	scrub_range(arena, pfn, nr_frames, false);
}

void arena_poison(struct arena *arena, buddy_pfn_t pfn, uint64_t nr_frames)
{
	for (buddy_pfn_t end = pfn + nr_frames; pfn < end; pfn += frames_in_block(pfn, end)) {
		unsigned count = frames_in_block(pfn, end);

		if (arena_prepare(arena, pfn, count, ARENA_ANY))
			continue;
		memset(arena_address(arena, pfn), POISON_BYTE, count * PAGE_BYTES);
		arena_retire(arena, pfn, count);
	}
}

bool arena_poison_intact(struct arena *arena, buddy_pfn_t pfn, uint64_t nr_frames)
{
	bool intact = true;

	for (buddy_pfn_t end = pfn + nr_frames; intact && pfn < end; pfn++) {
		const uint8_t *page = arena_address(arena, pfn);

		/* Scrubbing may have taken the page away since, or zeroed it. */
		if (mask_test(&lock_block(arena, pfn)->idle, pfn % BLOCK_PAGES))
			intact = all_bytes_are(page, PAGE_BYTES, POISON_BYTE) ||
				 all_bytes_are(page, PAGE_BYTES, 0);
		unlock_block(arena, pfn);
	}
	return intact;
}

/* With the block locked, so that no free frame of it can be prepared meanwhile. */
static int check_block(struct arena *arena, struct buddy *buddy, buddy_pfn_t first,
		       struct error *error)
{
	const struct arena_block *block = &arena->blocks[first / BLOCK_PAGES];
	unsigned char present[BLOCK_PAGES];
	struct buddy_frame_info info;

	if (!block->has_table && mask_count(&block->idle) % BLOCK_PAGES)
		return fail(error, EUCLEAN, "the block at frame %#lx is partly idle but not split",
			    first);
	if (mincore(arena_address(arena, first), BLOCK_BYTES, present) ||
	    all_bytes_are(present, BLOCK_PAGES, 0))
		return 0;
	for (unsigned i = 0; i < BLOCK_PAGES; i++) {
		if (!(present[i] & 1) || mask_test(&block->idle, i))
			continue;
		buddy_frame_info(buddy, first + i, &info);
		/* Asked again, since its page may have been dropped just before it was freed. */
		if (info.state != BUDDY_FRAME_ALLOCATED &&
		    !mincore(arena_address(arena, first + i), PAGE_BYTES, &present[i]) &&
		    (present[i] & 1))
			return fail(error, EUCLEAN, "free frame %#lx has an uncleared host page",
				    first + i);
	}
	return 0;
}

int arena_check(struct arena *arena, struct buddy *buddy, struct error *error)
{
	int ret = 0;

	for (buddy_pfn_t pfn = 0; !ret && pfn < arena->nr_blocks * BLOCK_PAGES;
	     pfn += BLOCK_PAGES) {
		lock_block(arena, pfn);
		ret = check_block(arena, buddy, pfn, error);
		unlock_block(arena, pfn);
	}
	return ret;
}
