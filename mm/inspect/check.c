/*
 * The monitor's `check`: it verifies the invariants of mm/core/block.h, and runs the other layers'
 * checks.
 */
#include "mm/core/block.h"
#include "mm/inspect/inspect.h"
#include "mm/store/store.h"
#include "mm/store/swap_file.h"

static int check_entry(struct guest *guest, const struct block *block, unsigned i,
		       struct error *error)
{
	guest_page_t page = block_page(guest, block, i);
	entry_t entry = block_entry(block, i);
	uint32_t number = entry_number(entry);
	struct pool *pool = guest->pool;
	struct buddy_frame_info info;

	if (entry_state(entry) == PAGE_SWAPPED && !swap_audit_claim(pool, number))
		return fail(error, EUCLEAN, "page %#lx does not own its swap slot %#x", page.nr,
			    number);
	if (entry_state(entry) == PAGE_STORED && !store_audit_claim(pool, number))
		return fail(error, EUCLEAN, "page %#lx refers to stored page %#x, which is free",
			    page.nr, number);
	if (!entry_has_frame(entry))
		return 0;
	buddy_frame_info(pool->buddy, number, &info);
	if (info.state != BUDDY_FRAME_ALLOCATED || info.head != number ||
	    info.owner != guest_owner(guest, page) || info.order != (block->huge ? BLOCK_ORDER : 0))
		return fail(error, EUCLEAN, "page %#lx does not own its frame %#x", page.nr,
			    number);
	if (arena_is_prepared(pool->arena, number) != (entry_state(entry) == PAGE_INACTIVE))
		return fail(error, EUCLEAN, "page %#lx and the arena disagree about frame %#x",
			    page.nr, number);
	return 0;
}

static bool counts_match(const struct block *block)
{
	const struct page_mask masks[] = {
		[STAT_RESIDENT] = block_resident_pages(block),
		[STAT_HUGE] = mask_of(0, block->huge && block->stats[STAT_HUGE] ? BLOCK_PAGES : 0),
		[STAT_INACTIVE] = block_pages_in(block, PAGE_INACTIVE),
		[STAT_BALLOONED] = block->ballooned,
		[STAT_SWAPPED] = block_pages_in(block, PAGE_SWAPPED),
		[STAT_STORED] = block_pages_in(block, PAGE_STORED),
		[STAT_SAVED] = mask_within(block_pages_in(block, PAGE_UNTOUCHED), &block->saved),
	};

	for (unsigned stat = 0; stat < NR_STATS; stat++)
		if (mask_count(&masks[stat]) != block->stats[stat])
			return false;
	return true;
}

static int check_block(struct guest *guest, const struct block *block, struct error *error)
{
	uint64_t first = block_page(guest, block, 0).nr;
	struct page_mask active = block_pages_in(block, PAGE_ACTIVE);
	/* The converse need not hold: the host may have swapped a page out itself. */
	struct page_mask stray = mask_without(
		mapping_resident_pages(guest->mapping, block_index(guest, block)), &active);
	unsigned nr_entries = block->pages ? BLOCK_PAGES : 1;
	int ret = 0;

	if (!mask_is_empty(&stray) && !guest->dying)
		return fail(error, EUCLEAN, "page %#lx is resident without being active",
			    first + mask_next(&stray, 0, true));
	if (!counts_match(block))
		return fail(error, EUCLEAN, "the block at page %#lx miscounts its pages", first);
	for (unsigned i = 0; !ret && i < nr_entries; i++)
		ret = check_entry(guest, block, i, error);
	return ret;
}

/* The stats lock keeps all the counts still, however busy the guest is. */
static bool totals_match(struct guest *guest)
{
	uint64_t sums[NR_STATS] = { 0 };

	pthread_mutex_lock(&guest->stats_lock);
	for (uint64_t i = 0; i < guest->nr_blocks; i++)
		for (unsigned stat = 0; stat < NR_STATS; stat++)
			sums[stat] += guest->blocks[i].stats[stat];

	bool match = guest_resident_on(guest, UINT64_MAX) == sums[STAT_RESIDENT];

	for (unsigned stat = 0; stat < NR_STATS; stat++)
		match &= guest->stats[stat] == sums[stat];
	pthread_mutex_unlock(&guest->stats_lock);
	return match;
}

static int check_guest(struct guest *guest, struct error *error)
{
	int ret = 0;

	for (uint64_t i = 0; !ret && i < guest->nr_blocks; i++) {
		struct block *block = block_lock(guest, i);

		ret = check_block(guest, block, error);
		block_unlock(block);
	}
	if (!ret && !totals_match(guest))
		ret = fail(error, EUCLEAN, "its totals differ from a recount");
	if (ret)
		error_prefix(error, guest->config.name);
	return ret;
}

static int check_guests_and_references(struct pool *pool, struct error *error)
{
	int ret = 0;

	if (pool_has_swap(pool))
		swap_audit_begin(pool);
	if (pool_has_store(pool))
		store_audit_begin(pool);
	for_each_guest(guest, pool)
		if (!ret)
			ret = check_guest(guest, error);
	if (pool_has_store(pool) && store_audit_end(pool, !ret, error))
		ret = -EUCLEAN;
	return pool_has_swap(pool) && swap_audit_end(pool, !ret, error) ? -EUCLEAN : ret;
}

static bool still_owned(struct pool *pool, const struct buddy_frame_info *seen)
{
	struct buddy_frame_info now;

	buddy_frame_info(pool->buddy, seen->head, &now);
	return now.state == BUDDY_FRAME_ALLOCATED && now.head == seen->head &&
	       now.owner == seen->owner;
}

static bool is_leaked(struct pool *pool, const struct buddy_frame_info *info)
{
	if (owner_kind(info->owner) < OWNER_GUEST)
		return owner_kind(info->owner) == OWNER_STORE && !store_owns_frame(pool, info);

	struct guest *guest = pool_get_guest(pool, info->owner);
	guest_page_t page = owner_page(info->owner);
	bool leaked;

	if (guest && page.nr < guest->config.nr_pages) {
		struct block *block = block_lock(guest, page_block_index(page));
		entry_t entry = block_entry(block, page_in_block(page));

		leaked = (!entry_has_frame(entry) || entry_number(entry) != info->head) &&
			 still_owned(pool, info);
		block_unlock(block);
	} else {
		leaked = still_owned(pool, info);
	}
	if (guest)
		guest_put(guest);
	return leaked;
}

int check_pool(struct pool *pool, struct error *error)
{
	int ret = buddy_check(pool->buddy, error->text, sizeof(error->text));
	struct buddy_frame_info info;

	if (!ret)
		ret = arena_check(pool->arena, pool->buddy, error);
	if (!ret)
		ret = check_guests_and_references(pool, error);
	for (buddy_pfn_t pfn = 0; !ret && pool_next_block(pool, &pfn, pool->end_pfn, &info);)
		if (info.state == BUDDY_FRAME_ALLOCATED && is_leaked(pool, &info))
			ret = fail(error, EUCLEAN, "frame %#lx of %s is in no map", info.head,
				   pool_describe_owner(pool, info.owner).text);
	return ret;
}
