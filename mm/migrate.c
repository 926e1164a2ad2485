#include "mm/migrate.h"

#include <emmintrin.h>

#include "mm/tidy.h"

static int alloc_frame(struct guest *guest, uint64_t page, unsigned order, buddy_nodes_t nodes,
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

/* New frames for pages of a block, kept as a block's entries so that they can be walked in runs. */
struct target {
	struct page_mask pages;
	entry_t entries[BLOCK_PAGES];
	bool huge;
};

static unsigned next_run(const struct target *target, unsigned *i)
{
	const struct block view = { .pages = (entry_t *)target->entries };

	return block_next_run(&view, &target->pages, i);
}

/* The frames of the pages before nr_prepared have host pages. */
static void give_up(struct pool *pool, const struct target *target, unsigned nr_prepared)
{
	for (unsigned i = 0, count; (count = next_run(target, &i)); i += count) {
		buddy_pfn_t pfn = entry_number(target->entries[i]);

		if (i < nr_prepared)
			arena_retire(pool->arena, pfn, count);
		for (unsigned n = 0; n < (target->huge ? 1 : count); n++)
			buddy_free(pool->buddy, pfn + n, target->huge ? BLOCK_ORDER : 0, 0);
	}
	tidy_schedule(pool);
}

static int prepare(struct pool *pool, const struct target *target)
{
	for (unsigned i = 0, count; (count = next_run(target, &i)); i += count) {
		if (arena_prepare(pool->arena, entry_number(target->entries[i]), count,
				  ARENA_ANY)) {
			give_up(pool, target, i);
			return -ENOMEM;
		}
	}
	return 0;
}

/* Past the cache: memcpy() would read each line of the destination first, at this size. */
static void copy_streaming(void *to, const void *from, size_t size)
{
	for (size_t i = 0; i < size / sizeof(__m128i); i += 4) {
#pragma GCC unroll 4
		for (size_t n = i; n < i + 4; n++)
			_mm_stream_si128((__m128i *)to + n,
					 _mm_load_si128((const __m128i *)from + n));
	}
	_mm_sfence();
}

static void copy_pages(struct pool *pool, const struct block *block, const struct target *target)
{
	for (unsigned i = 0, count; (count = block_next_run(block, &target->pages, &i));
	     i += count) {
		buddy_pfn_t from = entry_number(block_entry(block, i)),
			    to = entry_number(target->entries[i]);

		count = target->huge ? count : 1;
		copy_streaming(arena_address(pool->arena, to), arena_address(pool->arena, from),
			       count * PAGE_BYTES);
		if (!target->huge || !i)
			buddy_note_migration(pool->buddy, from, to, target->huge ? BLOCK_ORDER : 0);
	}
}

/* Frees the new frames if it fails. */
static int move_to(struct guest *guest, struct block *block, const struct target *target)
{
	struct pool *pool = guest->pool;
	int ret = prepare(pool, target);

	if (ret)
		return ret;
	block_unpark(guest, block);
	if (!target->huge)
		block_split(guest, block);
	ret = block_move_out(guest, block, &target->pages);
	if (ret) {
		give_up(pool, target, BLOCK_PAGES);
		return ret;
	}
	copy_pages(pool, block, target);
	block_free_frames(guest, block, &target->pages);
	if (target->huge)
		block_set_huge(guest, block, target->entries[0]);
	for (unsigned i = 0; !target->huge && i < BLOCK_PAGES; i++)
		if (mask_test(&target->pages, i))
			block_set_entry(guest, block, i, target->entries[i]);
	block_move_in(guest, block, &target->pages);
	return 0;
}

static void add_to_target(struct target *target, unsigned i, buddy_pfn_t pfn)
{
	mask_assign(&target->pages, i, 1, true);
	target->entries[i] = ENTRY_FRAME | pfn;
}

int migrate_page_to(struct guest *guest, struct block *block, unsigned i, buddy_pfn_t pfn)
{
	struct target target = { .huge = false };

	add_to_target(&target, i, pfn);
	return move_to(guest, block, &target);
}

int migrate_to_huge(struct guest *guest, struct block *block, buddy_nodes_t nodes)
{
	struct target target = { .huge = true };
	bool was_split = !block->huge;
	buddy_pfn_t pfn;
	int ret = alloc_frame(guest, block_first_page(guest, block), BLOCK_ORDER, nodes, &pfn);

	if (ret)
		return ret;
	for (unsigned i = 0; i < BLOCK_PAGES; i++)
		add_to_target(&target, i, pfn + i);
	ret = move_to(guest, block, &target);
	pool_count(guest->pool, COUNT_thp_collapse_alloc, !ret && was_split);
	return ret;
}

static buddy_nodes_t destination(struct guest *guest, uint64_t page,
				 const struct migration *migration)
{
	if (migration->only_misplaced)
		return placement_home(guest, page);
	return migration->to ? migration->to : pool_all_nodes(guest->pool);
}

static struct page_mask select_pages(struct guest *guest, const struct block *block,
				     const struct migration *migration)
{
	uint64_t first = block_first_page(guest, block);
	unsigned step = block->huge ? BLOCK_PAGES : 1;
	struct page_mask mask = { 0 };

	for (unsigned i = 0; block->nr_resident && i < BLOCK_PAGES; i += step) {
		entry_t entry = block_entry(block, i);
		buddy_pfn_t pfn = entry_number(entry);

		if (!(entry & ENTRY_FRAME) || pfn + step <= migration->start ||
		    pfn >= migration->end)
			continue;

		buddy_nodes_t node = BIT(buddy_node_of(guest->pool->buddy, pfn));

		if ((node & migration->from) &&
		    !(migration->only_misplaced && (node & placement_home(guest, first + i))))
			mask_assign(&mask, i, step, true);
	}
	return mask;
}

/* Returns how many of the pages moved. */
static unsigned move_to_small_frames(struct guest *guest, struct block *block,
				     const struct page_mask *mask,
				     const struct migration *migration)
{
	uint64_t first = block_first_page(guest, block);
	struct target target = { .huge = false };
	buddy_pfn_t pfn;

	for (unsigned i = 0; i < BLOCK_PAGES; i++) {
		if (!mask_test(mask, i))
			continue;
		if (alloc_frame(guest, first + i, 0, destination(guest, first + i, migration),
				&pfn))
			break;
		add_to_target(&target, i, pfn);
	}

	unsigned moved = mask_count(&target.pages);

	if (moved && move_to(guest, block, &target))
		return 0;
	if (moved && block->nr_resident == BLOCK_PAGES)
		guest->untidy = true;
	return moved;
}

void migrate_block(struct guest *guest, struct block *block, struct migration *migration)
{
	const struct page_mask mask = select_pages(guest, block, migration);
	uint64_t first = block_first_page(guest, block);
	buddy_nodes_t nodes = destination(guest, first, migration);
	unsigned count = mask_count(&mask), moved = 0;

	if (count == BLOCK_PAGES && placement_allows_huge(guest, first / BLOCK_PAGES) &&
	    !migrate_to_huge(guest, block, nodes))
		moved = count;
	/* A huge page is split only if all of it will then find room. */
	else if (count && (!block->huge ||
			   buddy_spare_frames(guest->pool->buddy, nodes, guest->config.highest_zone,
					      BUDDY_MARK_LOW) >= BLOCK_PAGES))
		moved = move_to_small_frames(guest, block, &mask, migration);

	/* Pages that were sent to a node stay there; any others will go home when they can. */
	if (migration->only_misplaced)
		block->spilled = moved < count;
	else if (moved)
		block->spilled = !migration->to;
	if (block->spilled)
		guest->untidy = true;
	migration->nr_moved += moved;
	migration->nr_stayed += count - moved;
	pool_count(guest->pool, COUNT_pgmigrate_fail, count - moved);
}

int migrate_guest(struct guest *guest, struct migration *migration, struct progress *progress)
{
	for (uint64_t i = 0; i < guest->nr_blocks; i++) {
		struct block *block = block_lock(guest, i);

		migrate_block(guest, block, migration);
		block_unlock(block);
		if (!progress_step(progress, i + 1, guest->nr_blocks))
			return -EINTR;
	}
	return 0;
}

struct upward {
	struct progress progress;
	struct migration migration;
};

static bool until_a_block_has_moved(struct progress *progress, uint64_t done, uint64_t total)
{
	(void)done;
	(void)total;
	return container_of(progress, struct upward, progress)->migration.nr_moved < BLOCK_PAGES;
}

uint64_t migrate_upwards(struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone)
{
	struct upward upward = { { until_a_block_has_moved }, { .from = nodes } };

	for_each_bit(node, nodes & pool->online)
		for (unsigned zone = 0; zone <= highest_zone; zone++)
			upward.migration.end =
				MAX(upward.migration.end, pool->nodes[node].zones[zone].end);
	for_each_guest(guest, pool) {
		buddy_nodes_t allowed = placement_allowed(guest);
		uint64_t below =
			buddy_spare_frames(pool->buddy, allowed, highest_zone, BUDDY_MARK_HIGH);
		uint64_t all = buddy_spare_frames(pool->buddy, allowed, guest->config.highest_zone,
						  BUDDY_MARK_HIGH);

		if (!upward.migration.nr_moved && !guest->config.pin && all >= below + BLOCK_PAGES)
			migrate_guest(guest, &upward.migration, &upward.progress);
	}
	return upward.migration.nr_moved;
}

static int run_migration(struct guest *guest, struct migration *migration, uint64_t *nr_moved,
			 struct progress *progress, struct error *error)
{
	int ret = migrate_guest(guest, migration, progress);

	*nr_moved = migration->nr_moved;
	tidy_schedule(guest->pool);
	return ret ? fail(error, EINTR, "interrupted after moving %s", PAGES_TEXT(*nr_moved)) : 0;
}

static int check_movable(const struct guest *guest, struct error *error)
{
	if (guest->config.pin)
		return fail(error, EPERM, "%s was started with --pin, so its frames cannot move",
			    guest->config.name);
	return 0;
}

int migrate_between_nodes(struct guest *guest, unsigned from, unsigned to, uint64_t *nr_moved,
			  struct progress *progress, struct error *error)
{
	struct migration migration = { .from = BIT(from), .end = BUDDY_MAX_PFN, .to = BIT(to) };
	int ret = pool_check_nodes(guest->pool, BIT(from) | BIT(to), error);

	*nr_moved = 0;
	if (!ret)
		ret = check_movable(guest, error);
	if (ret || from == to)
		return ret;
	if (!(guest->pool->online & BIT(to)))
		return fail(error, ENOMEM, "node %u is offline or has no memory", to);
	if (!(placement_allowed(guest) & BIT(to)))
		return fail(error, EPERM, "%s may only use node %s; change that with 'policy'",
			    guest->config.name, LIST_TEXT(placement_allowed(guest)));
	ret = run_migration(guest, &migration, nr_moved, progress, error);
	if (!ret && migration.nr_stayed)
		return fail(error, ENOMEM, "moved %s, but %s stayed on node %u: node %u is full",
			    PAGES_TEXT(*nr_moved), PAGES_TEXT(migration.nr_stayed), from, to);
	return ret;
}

int migrate_to_policy(struct guest *guest, struct policy policy, uint64_t *nr_moved,
		      struct progress *progress, struct error *error)
{
	struct migration migration = MIGRATION_HOMEWARD;
	int ret = check_movable(guest, error);

	if (!ret)
		ret = placement_set_policy(guest, policy, error);
	if (!ret)
		ret = run_migration(guest, &migration, nr_moved, progress, error);
	if (!ret && migration.nr_stayed && policy.mode == BUDDY_POLICY_BIND)
		return fail(error, ENOMEM,
			    "the policy is set, but node %s is full: %s will follow when there is "
			    "room",
			    LIST_TEXT(policy.nodes), PAGES_TEXT(migration.nr_stayed));
	return ret;
}
