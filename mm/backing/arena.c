/* The arena's frames and their states. scrub.c deals with the idle ones. */
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "mm/backing/internal.h"
#include "mm/backing/uffd.h"

uint8_t *arena_address(const struct arena *arena, buddy_pfn_t pfn)
{
	return arena->base + pfn * PAGE_BYTES;
}

uint64_t arena_idle_frames(const struct arena *arena)
{
	return arena->nr_idle;
}

bool arena_has_huge_pages(const struct arena *arena)
{
	return arena->has_huge_pages;
}

static int map_arena(struct arena *arena, struct error *error)
{
	size_t size = arena->nr_blocks * BLOCK_BYTES;

	arena->zeros = host_map_sparse(BLOCK_BYTES);
	arena->blocks = host_map_sparse(arena->nr_blocks * sizeof(*arena->blocks));
	arena->base = host_reserve(size);
	/* Nothing here is ever write-protected: pages can only be put in a registered range. */
	if (!arena->zeros || !arena->blocks || !arena->base ||
	    (arena->uffd >= 0 && uffd_register(arena->uffd, arena->base, size, false)))
		return fail_errno(error, "cannot reserve address space for the pool");
	return 0;
}

int arena_create(enum backing kind, buddy_pfn_t end_pfn, bool prefault, struct arena **created,
		 struct error *error)
{
	struct error ignored;
	int ret = kind == BACKING_AUTO ? 0 : host_check_backing(kind, error);

	if (ret)
		return ret;
	if (kind == BACKING_AUTO)
		kind = host_check_backing(BACKING_MOVE, &ignored) ? BACKING_COPY : BACKING_MOVE;

	struct arena *arena = zalloc(sizeof(*arena));

	arena->kind = kind;
	/* A pool without guests needs none, and a launch reports the failure. */
	uffd_open(kind, &arena->uffd, &ignored);
	arena->pidfd = (int)syscall(SYS_pidfd_open, getpid(), 0);
	arena->pagemap_fd = open(PAGEMAP_PATH, O_RDONLY | O_CLOEXEC);
	arena->nr_blocks = div_up(end_pfn, BLOCK_PAGES);
	arena->prefault = prefault;
	arena->has_huge_pages = !host_check_huge_pages(&ignored);
	arena->default_policy = host_adopt_policy();
	arena->last_retired_block = NO_BLOCK;
	arena->dirty_blocks = bitmap_create(arena->nr_blocks);
	ret = map_arena(arena, error);
	if (!ret)
		ret = worker_start(&arena->scrub_worker, "scrub", arena_scrub, arena, error);
	if (ret) {
		arena_destroy(arena);
		return ret;
	}
	*created = arena;
	return 0;
}

void arena_destroy(struct arena *arena)
{
	worker_stop(&arena->scrub_worker);
	if (arena->base)
		munmap(arena->base, arena->nr_blocks * BLOCK_BYTES);
	if (arena->blocks)
		munmap(arena->blocks, arena->nr_blocks * sizeof(*arena->blocks));
	if (arena->zeros)
		munmap(arena->zeros, BLOCK_BYTES);
	close_fd(arena->uffd);
	close_fd(arena->pidfd);
	close_fd(arena->pagemap_fd);
	free((void *)arena->dirty_blocks);
	free(arena);
}

int arena_bind(struct arena *arena, buddy_pfn_t start, buddy_pfn_t end, unsigned host_node,
	       struct error *error)
{
	uint64_t first = start / BLOCK_PAGES, count = div_up(end, BLOCK_PAGES) - first;

	if (host_bind(arena->base + first * BLOCK_BYTES, count * BLOCK_BYTES, host_node))
		return fail_errno(error,
				  "cannot bind memory to host node %u (/sys/devices/system/node "
				  "lists the host's nodes)",
				  host_node);
	for (uint64_t i = first; i < first + count; i++)
		arena->blocks[i].host_node = host_node + 1;
	return 0;
}

void arena_set_idle(struct arena *arena, struct arena_block *block, unsigned first, unsigned count,
		    bool idle)
{
	uint64_t before = mask_count(&block->idle);

	assert_locked(arena_lock_of(arena, block));
	mask_assign(&block->idle, first, count, idle);
	arena->nr_idle += mask_count(&block->idle) - before;
}

static void mark_prepared(struct arena_block *block, buddy_pfn_t pfn, unsigned nr_frames,
			  bool prepared)
{
	assert(pfn % BLOCK_PAGES + nr_frames <= BLOCK_PAGES);
	assert(mask_range_is(&block->prepared, pfn % BLOCK_PAGES, nr_frames, !prepared));
	mask_assign(&block->prepared, pfn % BLOCK_PAGES, nr_frames, prepared);
}

void arena_set_prepared(struct arena *arena, buddy_pfn_t pfn, unsigned nr_frames, bool prepared)
{
	if (!nr_frames)
		return;

	struct arena_block *block = arena_lock(arena, pfn);

	assert(mask_range_is(&block->idle, pfn % BLOCK_PAGES, nr_frames, false));
	mark_prepared(block, pfn, nr_frames, prepared);
	arena_unlock(arena, block);
}

bool arena_is_prepared(struct arena *arena, buddy_pfn_t pfn)
{
	struct arena_block *block = arena_lock(arena, pfn);
	bool prepared = mask_test(&block->prepared, pfn % BLOCK_PAGES);

	arena_unlock(arena, block);
	return prepared;
}

int arena_prefault(struct arena *arena, buddy_pfn_t start, buddy_pfn_t end)
{
	/* The rest of a partial block may be in use, and must not get a huge page. */
	for (buddy_pfn_t pfn = align_up(start, BLOCK_PAGES);
	     arena->prefault && pfn + BLOCK_PAGES <= end; pfn += BLOCK_PAGES) {
		int ret = arena_prepare(arena, pfn, BLOCK_PAGES, ARENA_ZEROED);

		if (ret)
			return ret;

		struct arena_block *block = arena_lock(arena, pfn);

		mark_prepared(block, pfn, BLOCK_PAGES, false);
		arena_set_idle(arena, block, 0, BLOCK_PAGES, true);
		arena_unlock(arena, block);
	}
	return 0;
}

bool arena_make_huge(const struct arena *arena, uint8_t *block)
{
	return host_is_huge(arena->pagemap_fd, block) ||
	       (arena->has_huge_pages && host_collapse(block));
}

static bool has_idle_huge_page(const struct arena *arena, const struct arena_block *block)
{
	return mask_is_full(&block->idle) &&
	       host_is_huge(arena->pagemap_fd,
			    arena_address(arena, arena_first_frame(arena, block)));
}

/*
 * The donor is the frame's own block, or else the block that was retired last. That spares the host
 * clearing a page which is about to be overwritten, and keeps RSS level during a migration.
 */
struct arena_block *arena_lock_donor(struct arena *arena, buddy_pfn_t pfn)
{
	struct arena_block *own = arena_lock(arena, pfn);

	if (has_idle_huge_page(arena, own))
		return own;
	arena_unlock(arena, own);

	uint64_t index = atomic_exchange(&arena->last_retired_block, NO_BLOCK);

	if (index == NO_BLOCK || arena->prefault ||
	    arena->blocks[index].host_node != own->host_node)
		return NULL;
	arena_vacate(arena, pfn, BLOCK_PAGES);

	struct arena_block *donor = arena_lock(arena, index * BLOCK_PAGES);

	if (has_idle_huge_page(arena, donor))
		return donor;
	arena_unlock(arena, donor);
	return NULL;
}

void arena_vacate(struct arena *arena, buddy_pfn_t pfn, unsigned nr_frames)
{
	struct arena_block *block = arena_lock(arena, pfn);
	bool absent = mask_range_is(&block->idle, pfn % BLOCK_PAGES, nr_frames, false);

	assert(mask_range_is(&block->prepared, pfn % BLOCK_PAGES, nr_frames, false));
	if (!absent && arena->prefault) {
		if (nr_frames < BLOCK_PAGES)
			host_split(arena_address(arena, pfn));
		host_drop(arena_address(arena, pfn), nr_frames);
		arena_set_idle(arena, block, pfn % BLOCK_PAGES, nr_frames, false);
	} else if (!absent) {
		/* Its neighbours are likely to be next, and can share the TLB flush. */
		arena_scrub_block(arena, block, false);
	}
	arena_unlock(arena, block);
}

/* Gives pages to frames that are absent. */
static int bring_pages(struct arena *arena, buddy_pfn_t pfn, unsigned nr_frames)
{
	uint8_t *start = arena_address(arena, pfn);

	if (nr_frames == BLOCK_PAGES)
		return host_populate(start);
	/* A touch would make the host fill the whole block with a huge page. */
	return uffd_copy(arena->uffd, start, arena->zeros, nr_frames) == nr_frames ? 0 : -ENOMEM;
}

int arena_prepare(struct arena *arena, buddy_pfn_t pfn, unsigned nr_frames,
		  enum arena_contents contents)
{
	unsigned first = pfn % BLOCK_PAGES;
	uint8_t *start = arena_address(arena, pfn);
	struct arena_block *block = arena_lock(arena, pfn);
	bool all_idle = mask_range_is(&block->idle, first, nr_frames, true);
	bool all_absent = mask_range_is(&block->idle, first, nr_frames, false);
	bool dirty = block->dirty;

	arena_set_idle(arena, block, first, nr_frames, false);
	mark_prepared(block, pfn, nr_frames, true);
	arena_unlock(arena, block);
	if (all_idle) {
		if (dirty && contents == ARENA_ZEROED)
			memset(start, 0, nr_frames * PAGE_BYTES);
		return 0;
	}
	/* Invariant 1: the idle ones among them must not pass for new pages. */
	if (!all_absent)
		host_drop(start, nr_frames);

	int ret = bring_pages(arena, pfn, nr_frames);

	if (ret) {
		host_drop(start, nr_frames);
		arena_set_prepared(arena, pfn, nr_frames, false);
	}
	return ret;
}

void arena_retire(struct arena *arena, buddy_pfn_t pfn, unsigned nr_frames)
{
	if (!nr_frames)
		return;

	struct arena_block *block = arena_lock(arena, pfn);

	mark_prepared(block, pfn, nr_frames, false);
	arena_set_idle(arena, block, pfn % BLOCK_PAGES, nr_frames, true);
	/* Counted from the first page, so that a trickle cannot keep the others here. */
	if (!block->dirty || nr_frames == BLOCK_PAGES)
		block->retired_ms = now_ms();
	block->dirty = true;
	bitmap_assign(arena->dirty_blocks, pfn / BLOCK_PAGES, true);
	arena_unlock(arena, block);
	if (nr_frames == BLOCK_PAGES)
		arena->last_retired_block = pfn / BLOCK_PAGES;
	arena_schedule_scrub(arena);
}

/* The lock keeps every frame of the block in its state. */
static int check_block(struct arena *arena, const struct arena_block *block, struct buddy *buddy,
		       struct error *error)
{
	buddy_pfn_t first = arena_first_frame(arena, block);
	struct page_mask stray = host_resident_pages(arena_address(arena, first));
	struct buddy_frame_info info;

	stray = mask_without(mask_without(stray, &block->idle), &block->prepared);
	for_each_mask_run(i, count, &stray)
		return fail(error, EUCLEAN, "absent frame %#lx has a host page", first + i);
	/* The start of each page stands for all of it, or a large pool would take minutes. */
	for_each_mask_page(i, &block->idle)
		if (!block->dirty && !all_bytes_are(arena_address(arena, first + i), 64, 0))
			return fail(error, EUCLEAN, "idle frame %#lx passes for cleared",
				    first + i);
	for_each_mask_page(i, &block->prepared) {
		buddy_frame_info(buddy, first + i, &info);
		if (info.state == BUDDY_FRAME_FREE || info.state == BUDDY_FRAME_CACHED)
			return fail(error, EUCLEAN, "frame %#lx was freed but not retired",
				    first + i);
	}
	return 0;
}

int arena_check(struct arena *arena, struct buddy *buddy, struct error *error)
{
	int ret = 0;

	for (uint64_t i = 0; !ret && i < arena->nr_blocks; i++) {
		struct arena_block *block = arena_lock(arena, i * BLOCK_PAGES);

		ret = check_block(arena, block, buddy, error);
		arena_unlock(arena, block);
	}
	return ret;
}
