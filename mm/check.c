#include "mm/check.h"

#include <sys/mman.h>

#include "mm/block.h"

struct tally {
	uint64_t resident, huge, ballooned, swapped, parked;
};

static int check_block(struct guest *guest, const struct block *block, struct tally *tally,
		       struct error *error)
{
	uint64_t first = block_first_page(guest, block);
	unsigned char on_host[BLOCK_PAGES];
	unsigned resident = 0, swapped = 0;
	struct buddy_frame_info info;

	if (mincore(block_address(guest, block, 0), BLOCK_BYTES, on_host))
		return fail_errno(error, "mincore");
	for (unsigned i = 0; i < BLOCK_PAGES; i++) {
		entry_t entry = block_entry(block, i);

		/* The converse need not hold: the host may have swapped a page out itself. */
		if ((on_host[i] & 1) && (!(entry & ENTRY_FRAME) || block->parked_ms) &&
		    !guest->abandoned)
			return fail(error, EUCLEAN, "page %#lx is resident without a frame",
				    first + i);
		resident += !!(entry & ENTRY_FRAME);
		swapped += !!(entry & ENTRY_SWAP);
		if (!(entry & ENTRY_FRAME) || (block->huge && i))
			continue;
		buddy_frame_info(guest->pool->buddy, entry_number(entry), &info);
		if (info.state != BUDDY_FRAME_ALLOCATED || info.head != entry_number(entry) ||
		    info.owner != guest_owner(guest, first + i) ||
		    info.order != (block->huge ? BLOCK_ORDER : 0))
			return fail(error, EUCLEAN, "page %#lx does not own its frame %#x",
				    first + i, entry_number(entry));
	}
	if (resident != block->nr_resident || swapped != block->nr_swapped)
		return fail(error, EUCLEAN, "the block at page %#lx miscounts its pages", first);
	tally->resident += resident;
	tally->swapped += swapped;
	tally->huge += block->huge ? BLOCK_PAGES : 0;
	tally->parked += block->parked_ms ? resident : 0;
	tally->ballooned += mask_count(&block->ballooned);
	return 0;
}

/* The guest's totals can be compared only with a recount during which its map did not change. */
static int check_guest(struct guest *guest, struct error *error)
{
	uint64_t changes = guest->nr_changes;
	struct tally recount = { 0 };
	int ret = 0;

	for (uint64_t i = 0; !ret && i < guest->nr_blocks; i++) {
		struct block *block = block_lock_to_read(guest, i);

		ret = check_block(guest, block, &recount, error);
		block_unlock(block);
	}

	struct tally kept = { guest->nr_resident, guest->nr_huge, guest->nr_ballooned,
			      guest->nr_swapped, guest->nr_parked };
	bool differ = memcmp(&kept, &recount, sizeof(kept)) != 0 ||
		      guest_resident_on(guest, UINT64_MAX) != recount.resident;

	if (!ret && differ && changes == guest->nr_changes)
		ret = fail(error, EUCLEAN, "its totals differ from a recount");
	if (ret)
		error_prefix(error, guest->config.name);
	return ret;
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
	struct guest *guest = pool_get_guest(pool, info->owner);
	uint64_t page = owner_index(info->owner);
	bool leaked;

	if (guest && page < guest->config.nr_pages) {
		struct block *block = block_lock_to_read(guest, page / BLOCK_PAGES);

		leaked = block_entry(block, page % BLOCK_PAGES) != (ENTRY_FRAME | info->head) &&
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
	for_each_guest(guest, pool)
		if (!ret)
			ret = check_guest(guest, error);
	for (buddy_pfn_t pfn = 0; !ret && pool_next_block(pool, &pfn, pool->end_pfn, &info);)
		if (info.state == BUDDY_FRAME_ALLOCATED &&
		    owner_holder(info.owner) >= HOLDER_GUEST && is_leaked(pool, &info))
			ret = fail(error, EUCLEAN, "frame %#lx of %s is in no map", info.head,
				   pool_describe_owner(pool, info.owner).text);
	return ret;
}
