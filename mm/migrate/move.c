#include "mm/migrate/move.h"

#include "mm/core/pages.h"
#include "mm/core/placement.h"
#include "mm/store/store.h"

static int alloc_frame(struct guest *guest, guest_page_t page, unsigned order, buddy_nodes_t nodes,
		       buddy_pfn_t *pfn)
{
	struct buddy_request request = placement_request(guest, page, order);
	struct pool *pool = guest->pool;

	request.cpuset &= nodes;
	request.flags |= BUDDY_NO_KSWAPD;
	/* Moving pages about is no reason to eat into what faults need. */
	if (buddy_spare_frames(pool->buddy, request.cpuset, guest->config.highest_zone,
			       BUDDY_MARK_LOW) < BIT(order))
		return -ENOMEM;
	return pool_alloc(pool, &request, pfn);
}

/* Moves pages in adjacent frames to others that are, and frees those that it does not use. */
static unsigned move_run(struct guest *guest, struct block *block, unsigned i, buddy_pfn_t pfn,
			 unsigned count, unsigned order)
{
	const struct page_mask run = mask_of(i, count);
	buddy_pfn_t old = entry_number(block_entry(block, i));
	struct pool *pool = guest->pool;
	unsigned done = 0;

	if (!pages_deactivate(guest, block, &run)) {
		const uint8_t *data = block_page_bytes(guest, block, i);

		done = order ? pages_fill_huge(guest, block, pfn, data)
			     : pages_fill(guest, block, i, pfn, count, data);
	} else if (order) {
		buddy_free(pool->buddy, pfn, order, 0);
	} else {
		pool_free_frames(pool, pfn, count);
	}
	if (done < count)
		pages_activate(guest, block, &run);
	if (done == BIT(order))
		buddy_note_migration(pool->buddy, old, pfn, order);
	for (unsigned n = 0; done != BIT(order) && n < done; n++)
		buddy_note_migration(pool->buddy, old + n, pfn + n, 0);
	return done;
}

bool move_page_to(struct guest *guest, struct block *block, unsigned i, buddy_pfn_t pfn)
{
	return move_run(guest, block, i, pfn, 1, 0);
}

int move_collapse(struct guest *guest, struct block *block, buddy_nodes_t nodes)
{
	struct pool *pool = guest->pool;
	buddy_pfn_t pfn;
	int ret = alloc_frame(guest, block_page(guest, block, 0), BLOCK_ORDER, nodes, &pfn);

	assert(!block->huge && block->stats[STAT_RESIDENT] == BLOCK_PAGES);
	if (ret)
		return ret;
	ret = arena_prepare(pool->arena, pfn, BLOCK_PAGES, ARENA_ANY);
	if (!ret && (ret = pages_deactivate(guest, block, &ALL_PAGES)))
		arena_retire(pool->arena, pfn, BLOCK_PAGES);
	if (ret) {
		buddy_free(pool->buddy, pfn, BLOCK_ORDER, 0);
	} else {
		for_each_frame_run(i, count, block, &ALL_PAGES)
			memcpy(arena_address(pool->arena, pfn + i),
			       block_page_bytes(guest, block, i), count * PAGE_BYTES);
		buddy_note_migration(pool->buddy, entry_number(block->pages[0]), pfn, BLOCK_ORDER);
		pages_discard(guest, block, &ALL_PAGES);
		block_set_huge(guest, block, entry_make(PAGE_INACTIVE, pfn));
		pool_count(pool, COUNT_thp_collapse_alloc, 1);
	}
	pages_activate(guest, block, &ALL_PAGES);
	return ret;
}

/* Returns how many of its pages moved. */
static unsigned move_to_huge_frame(struct guest *guest, struct block *block, buddy_nodes_t nodes)
{
	buddy_pfn_t pfn;

	if (!block->huge)
		return move_collapse(guest, block, nodes) ? 0 : BLOCK_PAGES;
	if (alloc_frame(guest, block_page(guest, block, 0), BLOCK_ORDER, nodes, &pfn))
		return 0;
	return move_run(guest, block, 0, pfn, BLOCK_PAGES, BLOCK_ORDER);
}

static buddy_nodes_t destination(struct guest *guest, guest_page_t page,
				 const struct migration *migration)
{
	if (migration->only_misplaced)
		return placement_preferred(guest, page);
	return migration->to ? migration->to : pool_all_nodes(guest->pool);
}

static struct page_mask select_pages(struct guest *guest, const struct block *block,
				     const struct migration *migration)
{
	unsigned step = block->huge ? BLOCK_PAGES : 1;
	struct page_mask mask = { 0 };

	for (unsigned i = 0; block->stats[STAT_RESIDENT] && i < BLOCK_PAGES; i += step) {
		entry_t entry = block_entry(block, i);
		buddy_pfn_t pfn = entry_number(entry);

		if (!entry_has_frame(entry) || pfn + step <= migration->start ||
		    pfn >= migration->end)
			continue;

		buddy_nodes_t node = BIT(buddy_node_of(guest->pool->buddy, pfn));

		if ((node & migration->from) &&
		    !(migration->only_misplaced &&
		      (node & placement_preferred(guest, block_page(guest, block, i)))))
			mask_assign(&mask, i, step, true);
	}
	return mask;
}

/* Returns how many of the pages moved. */
static unsigned move_to_small_frames(struct guest *guest, struct block *block,
				     const struct page_mask *mask,
				     const struct migration *migration)
{
	buddy_pfn_t frames[BLOCK_PAGES];
	struct page_mask moving = { 0 };
	unsigned moved = 0;

	for_each_mask_page(i, mask) {
		guest_page_t page = block_page(guest, block, i);

		if (alloc_frame(guest, page, 0, destination(guest, page, migration), &frames[i]))
			break;
		mask_assign(&moving, i, 1, true);
	}
	if (mask_is_empty(&moving))
		return 0;
	block_split(guest, block);
	for_each_frame_run(i, count, block, &moving) {
		unsigned limit = MIN(count, BLOCK_PAGES - frames[i] % BLOCK_PAGES);

		for (count = 1; count < limit && frames[i + count] == frames[i] + count;)
			count++;
		moved += move_run(guest, block, i, frames[i], count, 0);
	}
	return moved;
}

void move_block(struct guest *guest, struct block *block, struct migration *migration)
{
	const struct page_mask mask = select_pages(guest, block, migration);
	buddy_nodes_t nodes = destination(guest, block_page(guest, block, 0), migration);
	unsigned count = mask_count(&mask), moved = 0;

	if (count == BLOCK_PAGES && placement_allows_huge(guest, block_index(guest, block)))
		moved = move_to_huge_frame(guest, block, nodes);
	/* A huge page is split only if all of it will then find room. */
	if (count && !moved &&
	    (!block->huge ||
	     buddy_spare_frames(guest->pool->buddy, nodes, guest->config.highest_zone,
				BUDDY_MARK_LOW) >= BLOCK_PAGES))
		moved = move_to_small_frames(guest, block, &mask, migration);
	pool_frames_freed(guest->pool, moved);

	/* Pages that were sent to a node stay there; any others go back when they can. */
	if (migration->only_misplaced)
		block->misplaced = moved < count;
	else if (moved)
		block->misplaced = !migration->to;
	if (block->misplaced ||
	    (moved && !block->huge && block->stats[STAT_RESIDENT] == BLOCK_PAGES))
		guest->wants_compactd = true;
	migration->nr_moved += moved;
	migration->nr_stayed += count - moved;
	pool_count(guest->pool, COUNT_pgmigrate_fail, count - moved);
}

int move_guest(struct guest *guest, struct migration *migration, struct progress *progress)
{
	for (uint64_t i = 0; i < guest->nr_blocks; i++) {
		struct block *block = block_lock(guest, i);

		move_block(guest, block, migration);
		block_unlock(block);
		if (!progress_step(progress, i + 1, guest->nr_blocks))
			return -EINTR;
	}
	return 0;
}

static void move_guest_upwards(struct guest *guest, struct migration *migration)
{
	for_each_member(index, guest->resident_blocks.indexes, guest->nr_blocks) {
		struct block *block = block_lock_unless(guest, index, IO_SNAPSHOT);

		if (!block)
			continue;
		move_block(guest, block, migration);
		block_unlock(block);
		if (migration->nr_moved >= BLOCK_PAGES)
			return;
	}
}

static uint64_t move_store_upwards(struct pool *pool, buddy_nodes_t nodes,
				   enum buddy_zone highest_zone, buddy_pfn_t end)
{
	struct buddy_frame_info info;
	uint64_t nr_moved = 0;

	for (buddy_pfn_t pfn = 0; pool_has_store(pool) && nr_moved < BLOCK_PAGES &&
				  pool_next_block(pool, &pfn, end, &info);)
		nr_moved += info.state == BUDDY_FRAME_ALLOCATED &&
			    owner_kind(info.owner) == OWNER_STORE && (nodes & BIT(info.node)) &&
			    info.zone <= highest_zone &&
			    store_evacuate_frame(pool, &info, highest_zone + 1);
	pool_frames_freed(pool, nr_moved);
	return nr_moved;
}

uint64_t move_upwards(struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone)
{
	struct migration migration = { .from = nodes };

	/* The usual case, which must not cost a visit to every guest. */
	if (buddy_spare_frames(pool->buddy, UINT64_MAX, BUDDY_ZONE_MOVABLE, BUDDY_MARK_HIGH) <
	    buddy_spare_frames(pool->buddy, UINT64_MAX, highest_zone, BUDDY_MARK_HIGH) +
		    BLOCK_PAGES)
		return 0;
	for_each_bit(node, nodes & pool->online)
		for (unsigned zone = 0; zone <= highest_zone; zone++)
			migration.end = MAX(migration.end, pool->nodes[node].zones[zone].end);
	for_each_guest(guest, pool) {
		buddy_nodes_t allowed = guest_allowed_nodes(guest);
		uint64_t below =
			buddy_spare_frames(pool->buddy, allowed, highest_zone, BUDDY_MARK_HIGH);
		uint64_t all = buddy_spare_frames(pool->buddy, allowed, guest->config.highest_zone,
						  BUDDY_MARK_HIGH);

		if (!migration.nr_moved && !guest->config.pin && all >= below + BLOCK_PAGES)
			move_guest_upwards(guest, &migration);
	}
	if (migration.nr_moved)
		return migration.nr_moved;
	return move_store_upwards(pool, nodes, highest_zone, migration.end);
}
