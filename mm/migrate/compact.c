#include "mm/migrate/compact.h"

#include "mm/migrate/move.h"
#include "mm/store/store.h"

/* How many pageblocks a caller that must not block will wait for. */
#define NONBLOCKING_PAGEBLOCKS 8
/* A goal that is never reached. */
#define WHOLE_ZONE (BUDDY_MAX_ORDER + 1)

struct compaction {
	struct pool *pool;
	unsigned goal_order; /* stop at a free block of this order */
	uint64_t budget;     /* of pageblocks to empty */
	bool move_holds;
	struct progress *progress;
	uint64_t done, total;

	/* The zone being worked on: */
	unsigned node;
	enum buddy_zone zone;
	buddy_pfn_t source;            /* the pageblock being emptied */
	buddy_pfn_t gaps[BLOCK_ORDER]; /* for each order, where the search for a gap goes on */
	uint64_t goal_blocks_at_start, nr_moved;
};

static bool in_zone(const struct compaction *c, const struct buddy_frame_info *info)
{
	return info->state != BUDDY_FRAME_HOLE && info->node == c->node && info->zone == c->zone;
}

static bool can_move(const struct compaction *c, const struct buddy_frame_info *info)
{
	return info->state == BUDDY_FRAME_ALLOCATED && in_zone(c, info) &&
	       (info->flags & BUDDY_MOVABLE) && info->refs == 1 && info->order < BLOCK_ORDER &&
	       (owner_kind(info->owner) >= OWNER_GUEST || owner_kind(info->owner) == OWNER_STORE ||
		(c->move_holds && owner_kind(info->owner) == OWNER_MONITOR));
}

/* Moving the frames of a full pageblock gains nothing, and of a pinned one only small blocks. */
static bool worth_emptying(const struct compaction *c)
{
	struct buddy_frame_info info;
	unsigned movable = 0, free = 0;

	for (buddy_pfn_t pfn = c->source;
	     pool_next_block(c->pool, &pfn, c->source + BLOCK_PAGES, &info);) {
		pool_count(c->pool, COUNT_compact_migrate_scanned,
			   MIN(BIT(info.order), BLOCK_PAGES));
		if (info.state == BUDDY_FRAME_FREE || info.state == BUDDY_FRAME_CACHED ||
		    info.state == BUDDY_FRAME_GUARD)
			free++;
		else if (can_move(c, &info))
			movable++;
		else if (c->goal_order >= BLOCK_ORDER)
			return false;
	}
	return movable && free;
}

/* Takes a free block in a partly used pageblock above the source. */
static bool take_gap(struct compaction *c, const struct buddy_frame_info *block, buddy_pfn_t *pfn)
{
	struct buddy_request request = { .order = block->order, .flags = block->flags };
	buddy_pfn_t *cursor = &c->gaps[block->order];
	struct buddy_frame_info info;

	while (*cursor >= c->source + BLOCK_PAGES) {
		buddy_pfn_t pageblock = align_down(*cursor, BLOCK_PAGES);

		for (*pfn = *cursor;
		     pool_next_block(c->pool, cursor, pageblock + BLOCK_PAGES, &info);
		     *pfn = *cursor) {
			pool_count(c->pool, COUNT_compact_free_scanned, 1);
			if (info.state != BUDDY_FRAME_FREE || !in_zone(c, &info) ||
			    info.order < block->order || info.order >= BLOCK_ORDER ||
			    (info.pageblock_type != BUDDY_TYPE_MOVABLE &&
			     info.pageblock_type != BUDDY_TYPE_CMA) ||
			    buddy_take(c->pool->buddy, &request, info.head))
				continue;
			*pfn = *cursor = info.head;
			return true;
		}
		*cursor = pageblock - BLOCK_PAGES;
	}
	return false;
}

/* Frees the new frame if the old one has changed hands since it was seen. */
static bool move_guest_frame(struct pool *pool, const struct buddy_frame_info *info,
			     buddy_pfn_t pfn)
{
	struct guest *guest = pool_get_guest(pool, info->owner);
	guest_page_t page = owner_page(info->owner);
	int ret = -ESTALE;
	struct block *block =
		guest && page.nr < guest->config.nr_pages
			? block_lock_unless(guest, page_block_index(page), IO_SNAPSHOT)
			: NULL;

	if (block) {
		entry_t entry = block_entry(block, page_in_block(page));

		if (!block->huge && entry_has_frame(entry) && entry_number(entry) == info->head)
			ret = move_page_to(guest, block, page_in_block(page), pfn) ? 0 : -EIO;
		block_unlock(block);
	}
	if (guest)
		guest_put(guest);
	if (ret == -ESTALE)
		buddy_free(pool->buddy, pfn, 0, 0);
	return !ret;
}

static bool move_frame(struct pool *pool, const struct buddy_frame_info *info, buddy_pfn_t pfn)
{
	if (owner_kind(info->owner) == OWNER_MONITOR)
		return pool->ops->move_hold(pool, info, pfn);
	if (owner_kind(info->owner) == OWNER_STORE)
		return store_move_frame(pool, info, pfn);
	return move_guest_frame(pool, info, pfn);
}

static void empty_pageblock(struct compaction *c)
{
	struct buddy_frame_info info;
	buddy_pfn_t pfn = c->source, to;
	uint64_t moved = 0;

	while (pool_next_block(c->pool, &pfn, c->source + BLOCK_PAGES, &info)) {
		if (can_move(c, &info) && take_gap(c, &info, &to) && move_frame(c->pool, &info, to))
			moved += BIT(info.order);
	}
	c->nr_moved += moved;
	pool_frames_freed(c->pool, moved);
}

/* How many blocks of the goal's order the free lists could give. */
static uint64_t count_goal_blocks(const struct compaction *c)
{
	struct buddy_zone_info info;
	uint64_t count = 0;

	buddy_zone_info(c->pool->buddy, c->node, c->zone, &info);
	for (unsigned order = c->goal_order; order <= BUDDY_MAX_ORDER; order++)
		count += info.nr_free[order] << (order - c->goal_order);
	return count;
}

/* Those that were free at the start are of no use to the caller: CMA, or the atomic reserve. */
static bool goal_reached(const struct compaction *c)
{
	return count_goal_blocks(c) > c->goal_blocks_at_start;
}

/* With the zone's compaction lock held. */
static int run_scanners(struct compaction *c, const struct zone_span *zone)
{
	buddy_pfn_t top = align_down(zone->end - 1, BLOCK_PAGES);

	buddy_drain(c->pool->buddy);
	for (unsigned order = 0; order < BLOCK_ORDER; order++)
		c->gaps[order] = top;
	for (c->source = align_down(zone->start, BLOCK_PAGES);
	     c->source + BLOCK_PAGES <= c->gaps[0] && c->budget && !goal_reached(c);
	     c->source += BLOCK_PAGES) {
		if (!worth_emptying(c))
			continue;
		empty_pageblock(c);
		c->budget--;
		if (!progress_step(c->progress,
				   c->done + excess(zone->end - zone->start,
						    excess(c->gaps[0], c->source)),
				   c->total))
			return -EINTR;
	}
	return 0;
}

static int compact_zone(struct compaction *c, unsigned node, enum buddy_zone index, bool may_block)
{
	struct zone_span *zone = &c->pool->nodes[node].zones[index];
	pthread_mutex_t *lock = &c->pool->nodes[node].compaction_locks[index];

	c->node = node;
	c->zone = index;
	c->goal_blocks_at_start = count_goal_blocks(c);
	if (!zone->managed)
		return 0;
	if (may_block)
		pthread_mutex_lock(lock);
	else if (pthread_mutex_trylock(lock))
		return -EBUSY;

	int ret = run_scanners(c, zone);

	pthread_mutex_unlock(lock);
	c->done += zone->end - zone->start;
	return ret;
}

bool compact_direct(void *pool, unsigned node, enum buddy_zone zone, unsigned order, bool may_block)
{
	struct compaction c = { .pool = pool,
				.goal_order = order,
				.budget = may_block ? UINT64_MAX : NONBLOCKING_PAGEBLOCKS,
				.move_holds = true };

	compact_zone(&c, node, zone, may_block);
	return goal_reached(&c);
}

int compact_nodes(struct pool *pool, buddy_nodes_t nodes, uint64_t *nr_moved,
		  struct progress *progress, struct error *error)
{
	struct compaction c = { .pool = pool,
				.goal_order = WHOLE_ZONE,
				.budget = UINT64_MAX,
				.move_holds = true,
				.progress = progress,
				.total = pool_managed(pool, nodes, BUDDY_ZONE_MOVABLE) };
	int ret = pool_check_nodes(pool, nodes, error);

	if (ret)
		return ret;
	for_each_bit(node, nodes & pool->online)
		for (unsigned zone = 0; !ret && zone < BUDDY_NR_ZONES; zone++)
			ret = compact_zone(&c, node, zone, true);
	*nr_moved = c.nr_moved;
	return ret ? fail(error, EINTR, "interrupted after moving %s", PAGES_TEXT(c.nr_moved)) : 0;
}

/* The free frames that lie outside whole pageblocks. */
static uint64_t scattered_frames(struct pool *pool, unsigned node, enum buddy_zone zone,
				 uint64_t *nr_free)
{
	struct buddy_zone_info info;
	uint64_t scattered = 0;

	buddy_zone_info(pool->buddy, node, zone, &info);
	for (unsigned order = 0; order < BLOCK_ORDER; order++)
		scattered += info.nr_free[order] << order;
	*nr_free = info.free;
	return scattered;
}

void compact_if_fragmented(struct pool *pool)
{
	/* As in Linux, the default of 20 starts at a fragmentation of 90%. */
	unsigned threshold = 110 - pool->tunables.compaction_proactiveness;
	struct compaction c = { .pool = pool, .goal_order = WHOLE_ZONE, .budget = UINT64_MAX };

	for_each_bit(node, pool->nr_resident ? pool->online : 0) {
		for (unsigned zone = 0; zone < BUDDY_NR_ZONES; zone++) {
			uint64_t nr_free, scattered = scattered_frames(pool, node, zone, &nr_free);

			if (scattered < 2 * (uint64_t)BLOCK_PAGES ||
			    scattered * 100 <= nr_free * threshold)
				continue;
			pool_count(pool, COUNT_compact_daemon_wake, 1);
			compact_zone(&c, node, zone, false);
		}
	}
}

bool compact_for_huge_frame(struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone)
{
	for_each_bit(node, nodes & pool->online) {
		for (int zone = highest_zone; zone >= 0; zone--) {
			struct compaction c = { .pool = pool,
						.goal_order = BLOCK_ORDER,
						.budget = UINT64_MAX };
			uint64_t nr_free;

			if (scattered_frames(pool, node, zone, &nr_free) >= BLOCK_PAGES &&
			    !compact_zone(&c, node, zone, false) && c.nr_moved && goal_reached(&c))
				return true;
		}
	}
	return false;
}
