/* Idle pages go back to the host, or are zeroed, or are poisoned for debugging. */
#include "mm/backing/internal.h"

/* Long enough for a page that is about to be used again to stay. */
#define IDLE_MS 250
/* A batch disturbs whoever is freeing less than a TLB flush after each block would. */
#define SOON_MS 8
#define POISON_BYTE 0xaa

void arena_scrub_block(struct arena *arena, struct arena_block *block, bool keep_resident)
{
	buddy_pfn_t first = arena_first_frame(arena, block);

	assert_locked(arena_lock_of(arena, block));
	if (!keep_resident) {
		host_drop_pages(arena->pidfd, arena_address(arena, first), &block->idle);
		arena_set_idle(arena, block, 0, BLOCK_PAGES, false);
	} else if (block->dirty) {
		for_each_mask_run(i, count, &block->idle)
			memset(arena_address(arena, first + i), 0, count * PAGE_BYTES);
	}
	block->dirty = false;
	bitmap_assign(arena->dirty_blocks, first / BLOCK_PAGES, false);
}

void arena_schedule_scrub(struct arena *arena)
{
	if (!arena->scrub_scheduled && !atomic_exchange(&arena->scrub_scheduled, true))
		worker_schedule(&arena->scrub_worker, IDLE_MS);
}

void arena_scrub_soon(struct arena *arena)
{
	if (!atomic_exchange(&arena->scrub_soon, true))
		worker_schedule(&arena->scrub_worker, SOON_MS);
}

uint64_t arena_scrub(void *context)
{
	struct arena *arena = context;
	bool all = atomic_exchange(&arena->scrub_soon, false);
	uint64_t next_ms = NEVER;

	arena->scrub_scheduled = false;
	for_each_member(index, arena->dirty_blocks, arena->nr_blocks) {
		struct arena_block *block = arena_lock(arena, index * BLOCK_PAGES);

		if (all || now_ms() >= block->retired_ms + IDLE_MS)
			arena_scrub_block(arena, block, arena->prefault);
		else
			next_ms = IDLE_MS / 4;
		arena_unlock(arena, block);
	}
	return next_ms;
}

static void scrub_range(struct arena *arena, buddy_pfn_t pfn, uint64_t nr_frames,
			bool keep_resident)
{
	for (buddy_pfn_t end = pfn + nr_frames; pfn < end; pfn += frames_in_block(pfn, end)) {
		struct arena_block *block = arena_lock(arena, pfn);

		if (!mask_is_empty(&block->idle))
			arena_scrub_block(arena, block, keep_resident);
		arena_unlock(arena, block);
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
		struct arena_block *block = arena_lock(arena, pfn);

		/* Scrubbing may have taken the page away since, or zeroed it. */
		if (mask_test(&block->idle, pfn % BLOCK_PAGES))
			intact = all_bytes_are(page, PAGE_BYTES, POISON_BYTE) ||
				 all_bytes_are(page, PAGE_BYTES, 0);
		arena_unlock(arena, block);
	}
	return intact;
}
