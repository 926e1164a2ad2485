#include "mm/inspect/holds.h"

#include "mm/migrate/evacuate.h"

/* A hold's owner keeps the flags that chose its zone, above the bits that splitting adds to. */
#define ZONE_FLAGS (BUDDY_DMA | BUDDY_DMA32 | BUDDY_HIGHMEM)
#define ZONE_FLAGS_SHIFT 16

struct holds {
	pthread_mutex_t lock;
	_Atomic uint64_t nr_frames, nr_reclaimable;
	buddy_pfn_t reclaim_cursor[BUDDY_MAX_NODES][BUDDY_NR_ZONES];
};

void holds_create(struct pool *pool)
{
	pool->holds = pool_zalloc(pool, sizeof(*pool->holds));
}

uint64_t holds_count(const struct pool *pool, bool only_reclaimable)
{
	return only_reclaimable ? pool->holds->nr_reclaimable : pool->holds->nr_frames;
}

static bool is_hold(const struct buddy_frame_info *info)
{
	return info->state == BUDDY_FRAME_ALLOCATED && (owner_kind(info->owner) == OWNER_MONITOR ||
							owner_kind(info->owner) == OWNER_CONTIG);
}

static void account(struct pool *pool, unsigned flags, int64_t nr_frames)
{
	assert_locked(&pool->holds->lock);
	pool->holds->nr_frames += nr_frames;
	if (flags & BUDDY_RECLAIMABLE)
		pool->holds->nr_reclaimable += nr_frames;
}

/* Returns the number of frames freed: none while references remain. */
static uint64_t put_hold(struct pool *pool, const struct buddy_frame_info *hold, unsigned flags)
{
	if (buddy_free(pool->buddy, hold->head, hold->order, flags) || hold->refs > 1)
		return 0;
	account(pool, hold->flags, -(int64_t)BIT(hold->order));
	return BIT(hold->order);
}

int holds_alloc(struct pool *pool, struct buddy_request request, buddy_pfn_t *pfn,
		struct error *error)
{
	const char *conflict = buddy_flags_conflict(request.flags);
	int ret = pool_check_nodes(pool, BIT(request.node) | request.nodes | request.cpuset, error);

	if (ret)
		return ret;
	if (conflict)
		return fail(error, EINVAL, "%s", conflict);
	ret = buddy_alloc(pool->buddy, &request, pfn);
	if (ret == -EAGAIN)
		return fail(error, EAGAIN,
			    "the allocation failed by injection; see 'set "
			    "fail_page_alloc.probability'");
	if (ret)
		return fail(error, ENOMEM, "no memory for a block of order %u%s; see 'info mem'",
			    request.order,
			    request.flags & BUDDY_NOFAIL
				    ? ", and the monitor does not wait for ever"
				    : "");
	pthread_mutex_lock(&pool->holds->lock);
	buddy_set_owner(
		pool->buddy, *pfn,
		owner_make(OWNER_MONITOR, (request.flags & ZONE_FLAGS) << ZONE_FLAGS_SHIFT));
	account(pool, request.flags, (int64_t)BIT(request.order));
	pthread_mutex_unlock(&pool->holds->lock);
	return 0;
}

static uint64_t free_range(struct pool *pool, buddy_pfn_t start)
{
	struct buddy_frame_info info;
	uint64_t freed = 0;

	for (buddy_pfn_t pfn = start; pool_next_block(pool, &pfn, pool->end_pfn, &info) &&
				      is_hold(&info) &&
				      info.owner == owner_make(OWNER_CONTIG, start);)
		freed += put_hold(pool, &info, 0);
	return freed;
}

static int take_range(struct pool *pool, struct area area)
{
	buddy_pfn_t start = area.start, end = area.end;
	struct buddy_request request = { .owner = owner_make(OWNER_CONTIG, start) };
	int ret = 0;

	pthread_mutex_lock(&pool->holds->lock);
	for (buddy_pfn_t pfn = start; !ret && pfn < end; pfn += BIT(request.order)) {
		for (request.order = BLOCK_ORDER;
		     pfn % BIT(request.order) || pfn + BIT(request.order) > end; request.order--)
			;
		ret = buddy_take(pool->buddy, &request, pfn);
		account(pool, 0, ret ? 0 : (int64_t)BIT(request.order));
	}
	if (ret)
		free_range(pool, start);
	pthread_mutex_unlock(&pool->holds->lock);
	return ret;
}

int holds_alloc_contig(struct pool *pool, uint64_t nr_frames, buddy_pfn_t *start,
		       struct progress *progress, struct error *error)
{
	return evacuate_contig(pool, nr_frames, take_range, start, progress, error);
}

static int find_hold(struct pool *pool, buddy_pfn_t pfn, struct buddy_frame_info *info,
		     struct error *error)
{
	assert_locked(&pool->holds->lock);
	buddy_frame_info(pool->buddy, pfn, info);
	if (info->state == BUDDY_FRAME_FREE || info->state == BUDDY_FRAME_CACHED)
		return fail(error, ENOENT,
			    "frame %#lx is not held: it is free already (freed twice, reclaimed or "
			    "moved)",
			    pfn);
	if (info->state != BUDDY_FRAME_ALLOCATED)
		return fail(error, ENOENT, "frame %#lx is not held: its state is %s", pfn,
			    buddy_state_name(info->state));
	if (!is_hold(info))
		return fail(error, EPERM, "frame %#lx is not held: it belongs to %s", pfn,
			    pool_describe_owner(pool, info->owner).text);

	buddy_pfn_t head =
		owner_kind(info->owner) == OWNER_CONTIG ? owner_index(info->owner) : info->head;

	if (pfn != head && !(info->flags & BUDDY_COMP))
		return fail(error, EINVAL, "frame %#lx is inside the hold at %#lx; name that", pfn,
			    head);
	return 0;
}

/* Only in a pool without guests, where nobody can allocate the frame in between. */
static bool free_twice(struct pool *pool, buddy_pfn_t pfn, unsigned order)
{
	struct buddy_frame_info info;

	pthread_mutex_lock(&pool->admission_lock);
	buddy_frame_info(pool->buddy, pfn, &info);
	bool reported = !pool->nr_promised &&
			(info.state == BUDDY_FRAME_FREE || info.state == BUDDY_FRAME_CACHED) &&
			buddy_free(pool->buddy, pfn, order, 0);

	pthread_mutex_unlock(&pool->admission_lock);
	return reported;
}

int holds_free(struct pool *pool, buddy_pfn_t pfn, int order, unsigned flags, uint64_t *nr_freed,
	       struct error *error)
{
	struct buddy_frame_info info;

	if (order != HOLDS_OWN_ORDER && free_twice(pool, pfn, order))
		return fail(error, EINVAL,
			    "double free of frame %#lx: the allocator has set it aside as bad",
			    pfn);
	pthread_mutex_lock(&pool->holds->lock);
	int ret = find_hold(pool, pfn, &info, error);

	if (!ret && owner_kind(info.owner) == OWNER_CONTIG) {
		*nr_freed = free_range(pool, pfn);
	} else if (!ret && order != HOLDS_OWN_ORDER && (unsigned)order != info.order) {
		buddy_free(pool->buddy, pfn, order, flags);
		account(pool, info.flags, -(int64_t)BIT(info.order));
		ret = fail(error, EINVAL,
			   "frame %#lx has order %u, not %d: the allocator has set it aside as bad",
			   pfn, info.order, order);
	} else if (!ret) {
		*nr_freed = put_hold(pool, &info, flags);
	}
	pthread_mutex_unlock(&pool->holds->lock);
	if (!ret)
		pool->ops->frames_freed(pool);
	return ret;
}

uint64_t holds_free_all(struct pool *pool)
{
	struct buddy_frame_info info;
	uint64_t freed = 0;

	pthread_mutex_lock(&pool->holds->lock);
	for (buddy_pfn_t pfn = 0;
	     pool->holds->nr_frames && pool_next_block(pool, &pfn, pool->end_pfn, &info);)
		for (; is_hold(&info) && info.refs; info.refs--)
			freed += put_hold(pool, &info, 0);
	pthread_mutex_unlock(&pool->holds->lock);
	pool_frames_freed(pool, freed);
	return freed;
}

static int change_hold(struct pool *pool, buddy_pfn_t pfn,
		       int (*change)(struct buddy *, buddy_pfn_t), struct error *error)
{
	struct buddy_frame_info info;

	pthread_mutex_lock(&pool->holds->lock);
	int ret = find_hold(pool, pfn, &info, error);

	if (!ret && (owner_kind(info.owner) == OWNER_CONTIG || change(pool->buddy, info.head)))
		ret = fail(error, EBUSY, "frame %#lx is shared or part of a contiguous range", pfn);
	pthread_mutex_unlock(&pool->holds->lock);
	return ret;
}

int holds_ref(struct pool *pool, buddy_pfn_t pfn, struct error *error)
{
	return change_hold(pool, pfn, buddy_get, error);
}

int holds_split(struct pool *pool, buddy_pfn_t pfn, struct error *error)
{
	return change_hold(pool, pfn, buddy_split, error);
}

/* Goes round the zone at most once, from where it stopped last time. */
static uint64_t reclaim_zone(struct pool *pool, unsigned node, unsigned index, uint64_t nr_frames)
{
	const struct zone_span *zone = &pool->nodes[node].zones[index];
	buddy_pfn_t *cursor = &pool->holds->reclaim_cursor[node][index];
	buddy_pfn_t ends[] = { zone->end, MAX(*cursor, zone->start) };
	struct buddy_frame_info info;
	uint64_t freed = 0;

	for (unsigned leg = 0; leg < ARRAY_SIZE(ends) && freed < nr_frames; leg++) {
		*cursor = leg ? zone->start : ends[1];
		while (freed < nr_frames && pool_next_block(pool, cursor, ends[leg], &info))
			if (is_hold(&info) && (info.flags & BUDDY_RECLAIMABLE) && info.refs == 1 &&
			    info.node == node)
				freed += put_hold(pool, &info, 0);
	}
	return freed;
}

uint64_t holds_reclaim(struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone,
		       uint64_t nr_frames)
{
	uint64_t freed = 0;

	if (!pool->holds->nr_reclaimable)
		return 0;
	pthread_mutex_lock(&pool->holds->lock);
	for_each_bit(node, nodes & pool->online)
		for (int zone = highest_zone; zone >= 0 && freed < nr_frames; zone--)
			freed += reclaim_zone(pool, node, zone, nr_frames - freed);
	pthread_mutex_unlock(&pool->holds->lock);
	pool_frames_freed(pool, freed);
	return freed;
}

/* Whether what was seen without the lock is still so. */
static bool is_unchanged(struct pool *pool, const struct buddy_frame_info *seen)
{
	struct buddy_frame_info now;

	assert_locked(&pool->holds->lock);
	buddy_frame_info(pool->buddy, seen->head, &now);
	return is_hold(&now) && now.head == seen->head && now.order == seen->order &&
	       now.owner == seen->owner && now.flags == seen->flags && now.refs == 1;
}

bool holds_move(struct pool *pool, const struct buddy_frame_info *hold, buddy_pfn_t pfn)
{
	pthread_mutex_lock(&pool->holds->lock);
	bool unchanged = is_unchanged(pool, hold);

	if (unchanged) {
		buddy_set_owner(pool->buddy, pfn, hold->owner);
		buddy_note_migration(pool->buddy, hold->head, pfn, hold->order);
	}
	buddy_free(pool->buddy, unchanged ? hold->head : pfn, hold->order, 0);
	pthread_mutex_unlock(&pool->holds->lock);
	return unchanged;
}

bool holds_evacuate(struct pool *pool, const struct buddy_frame_info *hold)
{
	struct buddy_request request = {
		.order = hold->order,
		.flags = hold->flags | BUDDY_NOWARN |
			 (owner_index(hold->owner) >> ZONE_FLAGS_SHIFT & ZONE_FLAGS),
		.node = hold->node,
	};
	buddy_pfn_t pfn;

	if (!(hold->flags & BUDDY_RECLAIMABLE))
		return !pool_alloc(pool, &request, &pfn) && holds_move(pool, hold, pfn);
	pthread_mutex_lock(&pool->holds->lock);
	bool dropped = is_unchanged(pool, hold) && put_hold(pool, hold, 0);

	pthread_mutex_unlock(&pool->holds->lock);
	return dropped;
}
