#include "mm/migrate/evacuate.h"

#include <unistd.h>

#include "mm/core/admit.h"
#include "mm/migrate/migrate.h"
#include "mm/migrate/move.h"
#include "mm/store/store.h"

/* A frame that was allocated just before the isolation may take a moment to reach its owner. */
#define MAX_PASSES 20
#define PASS_PAUSE_US 5000

struct evacuation {
	struct progress progress; /* turns that of one guest into that of the whole */
	struct progress *outer;
	struct pool *pool;
	struct area area;
	struct migration migration;
	uint64_t nr_to_move;
};

static bool is_pinned(const struct buddy_frame_info *info)
{
	if (info->state != BUDDY_FRAME_ALLOCATED)
		return info->state == BUDDY_FRAME_BAD;
	return !(info->flags & (BUDDY_MOVABLE | BUDDY_RECLAIMABLE)) || info->refs > 1;
}

static int explain_pinned(struct pool *pool, const struct buddy_frame_info *info,
			  struct error *error)
{
	if (info->state != BUDDY_FRAME_ALLOCATED)
		return fail(error, EBUSY, "frame %#lx cannot be used: its state is %s", info->head,
			    buddy_state_name(info->state));
	return fail(error, EBUSY, "frame %#lx is pinned by %s; release it first", info->head,
		    pool_describe_owner(pool, info->owner).text);
}

/* Counts what has to move, and refuses what cannot. */
static int survey(struct evacuation *e, struct error *error)
{
	struct buddy_frame_info info;

	for (buddy_pfn_t pfn = e->area.start; pool_next_block(e->pool, &pfn, e->area.end, &info);) {
		if (!(e->area.nodes & BIT(info.node)))
			continue;
		if (is_pinned(&info))
			return explain_pinned(e->pool, &info, error);
		if (info.state == BUDDY_FRAME_ALLOCATED && (info.flags & BUDDY_MOVABLE))
			e->nr_to_move += BIT(info.order);
	}

	uint64_t room = buddy_spare_frames(e->pool->buddy, e->pool->online, BUDDY_ZONE_MOVABLE,
					   BUDDY_MARK_LOW);

	if (e->nr_to_move > room)
		return fail(error, ENOMEM,
			    "the %s in use there does not fit in the %s free elsewhere; "
			    "end or balloon a guest",
			    PAGES_TEXT(e->nr_to_move), PAGES_TEXT(room));
	return 0;
}

static bool report_progress(struct progress *progress, uint64_t done, uint64_t total)
{
	struct evacuation *e = container_of(progress, struct evacuation, progress);

	(void)done;
	(void)total;
	return progress_step(e->outer, e->migration.nr_moved, e->nr_to_move);
}

/* Leaves what did not fit in error, in case no later pass does better. */
static int move_everything(struct evacuation *e, struct error *error)
{
	struct buddy_frame_info info;
	int ret = 0;

	for_each_guest(guest, e->pool) {
		if (ret || guest->config.pin || !guest_resident_on(guest, e->area.nodes))
			continue;
		e->migration.nr_stayed = 0;
		ret = move_guest(guest, &e->migration, &e->progress);
		if (e->migration.nr_stayed)
			error_set(error, 0, "%s of guest %s does not fit elsewhere on node %s",
				  PAGES_TEXT(e->migration.nr_stayed), guest->config.name,
				  LIST_TEXT(guest_allowed_nodes(guest)));
	}
	for (buddy_pfn_t pfn = e->area.start;
	     !ret && pool_next_block(e->pool, &pfn, e->area.end, &info);) {
		unsigned kind = owner_kind(info.owner);

		if (info.state != BUDDY_FRAME_ALLOCATED || !(e->area.nodes & BIT(info.node)) ||
		    (kind != OWNER_MONITOR && kind != OWNER_STORE) || is_pinned(&info))
			continue;
		if (kind == OWNER_STORE ? store_evacuate_frame(e->pool, &info, 0)
					: e->pool->ops->evacuate_hold(e->pool, &info))
			e->migration.nr_moved += BIT(info.order);
		else
			error_set(error, 0, "the %s at %#lx does not fit elsewhere",
				  kind == OWNER_STORE ? "store's frame" : "hold", info.head);
		ret = report_progress(&e->progress, 0, 0) ? 0 : -EINTR;
	}
	buddy_drain(e->pool->buddy);
	return ret ? fail(error, EINTR, "interrupted") : 0;
}

/* The area is isolated. */
static int evacuate(struct pool *pool, struct area area, claim_fn *claim, uint64_t *nr_moved,
		    struct progress *progress, struct error *error)
{
	struct evacuation e = {
		.progress = { report_progress },
		.outer = progress,
		.pool = pool,
		.area = area,
		.migration = { .from = area.nodes, .start = area.start, .end = area.end },
	};

	buddy_drain(pool->buddy);
	int ret = survey(&e, error);

	if (ret)
		return ret;
	error_set(error, 0, "its frames are busy; try again");
	for (unsigned pass = 0; pass < MAX_PASSES; pass++) {
		ret = move_everything(&e, error);
		*nr_moved = e.migration.nr_moved;
		if (ret || !claim(pool, area))
			return ret;
		usleep(PASS_PAUSE_US);
	}
	return -EBUSY;
}

static struct area node_area(const struct pool *pool, unsigned node)
{
	struct area area = { .nodes = BIT(node), .start = pool->end_pfn };

	for (unsigned i = 0; i < BUDDY_NR_ZONES; i++) {
		const struct zone_span *zone = &pool->nodes[node].zones[i];

		if (zone->managed) {
			area.start = MIN(area.start, zone->start);
			area.end = MAX(area.end, zone->end);
		}
	}
	return area;
}

static int claim_node(struct pool *pool, struct area area)
{
	return buddy_offline_node(pool->buddy, __builtin_ctzll(area.nodes));
}

static int check_dispensable(struct pool *pool, unsigned node, struct error *error)
{
	buddy_nodes_t others = pool->online & ~BIT(node);
	int ret = 0;

	if (!(pool->online & BIT(node)))
		return fail(error, EALREADY, "it is offline already, or has no memory");
	if (!others)
		return fail(error, EBUSY, "it is the last node with memory");
	for_each_guest(guest, pool) {
		if (!pool_managed(pool, guest_allowed_nodes(guest) & others,
				  guest->config.highest_zone))
			ret = fail(error, EBUSY,
				   "guest %s is bound to it (policy %s, zones up to %s); rebind or "
				   "end it",
				   guest->config.name, policy_format(guest_policy(guest)).text,
				   buddy_zone_name(guest->config.highest_zone));
	}
	return ret;
}

/* Returns a node's idle pages to the host, or makes a prefaulted one resident again. */
static void set_residence(struct pool *pool, unsigned node, bool resident)
{
	for (unsigned i = 0; i < pool->config.nr_memory; i++) {
		const struct pool_range *range = &pool->config.memory[i];
		buddy_pfn_t start = div_up(range->start, PAGE_BYTES);
		buddy_pfn_t end = (range->start + range->size_bytes) / PAGE_BYTES;

		if (range->node == node && resident)
			arena_prefault(pool->arena, start, end);
		else if (range->node == node)
			arena_release(pool->arena, start, excess(end, start));
	}
}

/* Only one evacuation runs at a time, and a second is refused rather than kept waiting. */
static int begin_isolation(struct pool *pool, struct error *error)
{
	if (pthread_mutex_trylock(&pool->isolation_lock))
		return fail(error, EBUSY,
			    "another offline, online or alloc-contig is running; try again");
	return 0;
}

int migrate_offline(struct pool *pool, unsigned node, uint64_t *nr_moved, struct progress *progress,
		    struct error *error)
{
	int ret = pool_check_nodes(pool, BIT(node), error);
	char context[64];

	if (ret || (ret = begin_isolation(pool, error)))
		return ret;
	pthread_mutex_lock(&pool->admission_lock);
	ret = check_dispensable(pool, node, error);
	if (!ret) {
		pool->online &= ~BIT(node);
		ret = admit_recheck(pool, error);
		pool->online |= ret ? BIT(node) : 0;
	}
	pthread_mutex_unlock(&pool->admission_lock);
	if (!ret) {
		buddy_isolate_node(pool->buddy, node);
		ret = evacuate(pool, node_area(pool, node), claim_node, nr_moved, progress, error);
		if (ret) {
			buddy_online_node(pool->buddy, node);
			pool->online |= BIT(node);
			pool->ops->frames_freed(pool);
		} else {
			set_residence(pool, node, false);
		}
	}
	pthread_mutex_unlock(&pool->isolation_lock);
	snprintf(context, sizeof(context), "cannot take node %u offline", node);
	if (ret)
		error_prefix(error, context);
	return ret;
}

int migrate_online(struct pool *pool, unsigned node, struct error *error)
{
	int ret = pool_check_nodes(pool, BIT(node), error);

	if (ret || (ret = begin_isolation(pool, error)))
		return ret;
	if (!pool->nodes[node].managed) {
		ret = fail(error, EINVAL, "node %u has no memory", node);
	} else if (!(pool->online & BIT(node))) {
		set_residence(pool, node, true);
		buddy_online_node(pool->buddy, node);
		pool->online |= BIT(node);
		pool->ops->frames_freed(pool);
	}
	pthread_mutex_unlock(&pool->isolation_lock);
	return ret;
}

/* Finds the first aligned range within an area, on its nodes, that has nothing pinned in it. */
static int find_range(struct pool *pool, struct area within, uint64_t nr_frames, struct area *found,
		      struct error *error)
{
	uint64_t alignment = BLOCK_PAGES;
	struct buddy_frame_info info;

	while (alignment / 2 >= nr_frames)
		alignment /= 2;
	*found = within;
	found->start = align_up(within.start, alignment);
	for (buddy_pfn_t pfn = found->start;
	     (found->end = found->start + nr_frames) <= within.end;) {
		if (!pool_next_block(pool, &pfn, found->end, &info))
			return 0;
		if (is_pinned(&info))
			explain_pinned(pool, &info, error);
		if (is_pinned(&info) || !(within.nodes & BIT(info.node)) ||
		    info.state == BUDDY_FRAME_HOLE || info.state == BUDDY_FRAME_RESERVED)
			pfn = found->start = align_up(pfn, alignment);
	}
	return -ENOMEM;
}

static int choose_range(struct pool *pool, uint64_t nr_frames, struct area *found,
			struct error *error)
{
	struct area cma = { .nodes = pool->online };

	buddy_cma_range(pool->buddy, &cma.start, &cma.end);
	if (cma.start < cma.end) {
		unsigned node = buddy_node_of(pool->buddy, cma.start);

		if (!(pool->online & BIT(node)))
			return fail(error, ENOMEM,
				    "the CMA area is on node %u, which is offline; bring it online",
				    node);
		error_set(error, 0, "the CMA area has %s; enlarge it with --cma",
			  PAGES_TEXT(cma.end - cma.start));
		return find_range(pool, cma, nr_frames, found, error);
	}
	error_set(error, 0, "no zone has room for it");
	for (int index = BUDDY_NR_ZONES - 1; index >= 0; index--) {
		for_each_bit(node, pool->online) {
			const struct zone_span *zone = &pool->nodes[node].zones[index];
			struct area within = { BIT(node), zone->start, zone->end };

			if (!find_range(pool, within, nr_frames, found, error))
				return 0;
		}
	}
	return -ENOMEM;
}

int evacuate_contig(struct pool *pool, uint64_t nr_frames, claim_fn *claim, buddy_pfn_t *start,
		    struct progress *progress, struct error *error)
{
	int ret = begin_isolation(pool, error);
	struct area area;
	uint64_t nr_moved;
	char context[64];

	if (ret)
		return ret;
	ret = choose_range(pool, nr_frames, &area, error);
	if (!ret && buddy_isolate(pool->buddy, area.start, area.end))
		ret = fail(error, EBUSY, "the range is isolated already");
	if (!ret) {
		ret = evacuate(pool, area, claim, &nr_moved, progress, error);
		buddy_unisolate(pool->buddy, area.start, area.end);
		*start = area.start;
	}
	pthread_mutex_unlock(&pool->isolation_lock);
	snprintf(context, sizeof(context), "cannot hold %.20s in one piece", PAGES_TEXT(nr_frames));
	if (ret)
		error_prefix(error, context);
	return ret;
}
