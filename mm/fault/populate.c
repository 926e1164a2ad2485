#include "mm/fault/populate.h"

#include "mm/core/pages.h"
#include "mm/core/pressure.h"
#include "mm/fault/fill.h"
#include "mm/fault/prefetch.h"
#include "mm/reclaim/oom.h"
#include "mm/reclaim/reclaim.h"

struct loader {
	bitmap_word_t *blocks; /* those that guest_write() has ever written */
	_Atomic bool restarting;
	uint64_t next_block; /* in a restart, those before it have nothing to give */
};

void populate_create(struct guest *guest)
{
	guest->loader = zalloc(sizeof(*guest->loader));
	guest->loader->blocks = bitmap_create(guest->nr_blocks);
}

void populate_destroy(struct guest *guest)
{
	free((void *)guest->loader->blocks);
	free(guest->loader);
}

/* Finds a block that has frames, and whose zeros nobody needs. */
static bool find_unwritten(struct guest *guest)
{
	struct loader *loader = guest->loader;

	while (loader->next_block < guest->nr_blocks &&
	       (!guest->blocks[loader->next_block].stats[STAT_RESIDENT] ||
		bitmap_test(loader->blocks, loader->next_block)))
		loader->next_block++;
	return loader->next_block < guest->nr_blocks;
}

/* Takes frames from the reserve before it frees as many, so no neighbour can get in between. */
static int exchange_frames(struct fault *fault)
{
	struct guest *guest = fault->guest;

	if (!guest->loader->restarting || guest->config.pin || !find_unwritten(guest)) {
		guest->nr_kept = 0; /* the loader may now have to swap its own pages */
		return -ENOMEM;
	}
	fault->from_reserve = true;
	int ret = fault_fill(fault);

	fault->from_reserve = false;
	for (unsigned owed = fault->nr_filled; owed && find_unwritten(guest);) {
		struct block *block = block_lock(guest, guest->loader->next_block);
		struct page_mask resident = block_resident_pages(block);
		unsigned first = mask_next(&resident, 0, true);
		struct page_mask mask = mask_of(first, MIN(owed, BLOCK_PAGES - first));

		owed -= pages_discard(guest, block, &mask);
		block_unlock(block);
	}
	return ret;
}

int populate_page(struct guest *guest, guest_page_t page, bool cluster, struct error *error)
{
	_Alignas(4096) uint8_t buffer[CLUSTER_PAGES * PAGE_BYTES];
	struct swap_window window = { .data = buffer, .max_pages = CLUSTER_PAGES };
	struct fault fault = { .guest = guest,
			       .page = page,
			       .cluster = cluster,
			       .may_allocate = true,
			       .window = &window,
			       .frame = NO_FRAME };
	int ret = fault_fill(&fault);

	if (ret == -ENOMEM)
		ret = exchange_frames(&fault);
	while (ret == -ENOMEM && !frame_alloc_once(guest, page, &fault.frame))
		ret = fault_fill(&fault);
	reclaim_watch(guest);
	if (ret == -ENOMEM)
		return fail(error, ENOMEM,
			    "no memory is left for %s on node %s; end or balloon a guest, or add "
			    "--swap",
			    guest->config.name, LIST_TEXT(guest_allowed_nodes(guest)));
	return ret ? fail(error, EIO, "%s: %s", guest->config.name, fault_explain(guest, ret).text)
		   : 0;
}

int populate_guest(struct guest *guest, struct error *error)
{
	int ret = 0;

	for (guest_page_t page = { 0 }; !ret && page.nr < guest->config.nr_pages;) {
		struct block *block = block_lock(guest, page_block_index(page));
		struct page_mask resident = block_resident_pages(block);

		/* A clone keeps its balloon, unless it is pinned. */
		if (!guest->config.pin)
			resident = mask_with(resident, &block->ballooned);

		unsigned missing = mask_next(&resident, page_in_block(page), false);

		block_unlock(block);
		page.nr = align_down(page.nr, BLOCK_PAGES) + missing;
		if (missing < BLOCK_PAGES && page.nr < guest->config.nr_pages)
			ret = populate_page(guest, page, true, error);
		if (!ret && guest->killed)
			ret = fail(error, ENOMEM, "%s was killed for lack of memory as it started",
				   guest->config.name);
	}
	guest->populating = false;
	return ret;
}

void populate_prefetch(struct guest *guest)
{
	struct page_mask *pages = prefetch_begin(guest);

	for (uint64_t n = 0; pages && n < guest->snapshot->nr_blocks; n++)
		if (!mask_is_empty(&pages[n]) && !waiters_exist(guest->pool))
			fault_fill_ahead(guest, guest->snapshot->blocks[n].index, &pages[n]);
	free(pages);
	reclaim_watch(guest);
}

static void wipe_block(struct guest *guest, struct block *block, bool keep_frames)
{
	struct page_mask kept = keep_frames ? block_resident_pages(block) : mask_of(0, 0);
	struct page_mask mask = mask_without(ALL_PAGES, &kept);

	pages_discard(guest, block, &mask);
	for_each_frame_run(i, count, block, &kept)
		memset(block_page_bytes(guest, block, i), 0, count * PAGE_BYTES);
	/* The pages of zeros with which its last faults were ended. */
	mask = block_pages_in(block, PAGE_ACTIVE);
	mask = mask_without(ALL_PAGES, &mask);
	mapping_drop(guest->mapping, block_index(guest, block), &mask);
}

/* The frames to keep beyond those that are in the loader's blocks already. */
static uint64_t spare_frames_to_keep(struct guest *guest)
{
	uint64_t needed = 0, in_place = 0;

	for_each_member(i, guest->loader->blocks, guest->nr_blocks) {
		struct block *block = block_lock(guest, i); /* an eviction may be under way */

		needed += BLOCK_PAGES;
		in_place += block->stats[STAT_RESIDENT];
		block_unlock(block);
	}
	return excess(MAX(needed, guest->config.min_pages), in_place);
}

void populate_wipe(struct guest *guest)
{
	/*
	 * Otherwise reclaim could take the kept frames as soon as they are zeros, which need no
	 * swap.
	 */
	guest->nr_kept = guest->config.nr_pages;

	bool is_scarce = !pressure_has_room_for_all(guest);
	uint64_t spare = spare_frames_to_keep(guest);

	for (uint64_t i = 0; i < guest->nr_blocks; i++) {
		struct block *block = block_lock(guest, i);
		bool is_loaded = bitmap_test(guest->loader->blocks, i);

		wipe_block(guest, block,
			   guest->config.populate || (is_scarce && (is_loaded || spare)));
		spare = excess(spare, is_loaded ? 0 : block->stats[STAT_RESIDENT]);
		block_unlock(block);
	}
	guest->nr_kept = guest->stats[STAT_RESIDENT];
	guest->loader->next_block = 0;
	guest->loader->restarting = true;
}

void populate_note_write(struct guest *guest, guest_page_t page)
{
	bitmap_assign(guest->loader->blocks, page_block_index(page), true);
}

void populate_end_restart(struct guest *guest)
{
	guest->loader->restarting = false;
	guest->nr_kept = 0;
}
