#include "mm/alloc/watermark.h"

#include "mm/alloc/layout.h"
#include "mm/alloc/zonelist.h"

#define FACTOR_UNIT 10000
/* In a smaller zone, a boost of one pageblock would hold back too much of it. */
#define MIN_BOOSTED_FRAMES (4 * PAGEBLOCK_FRAMES)

static uint64_t clamp(uint64_t value, uint64_t low, uint64_t high)
{
	return min_u64(max_u64(value, low), high);
}

static uint64_t square_root(uint64_t value)
{
	uint64_t root = 0;

	for (uint64_t bit = UINT64_C(1) << 31; bit; bit >>= 1)
		if ((root | bit) * (root | bit) <= value)
			root |= bit;
	return root;
}

static uint32_t default_min_free_kbytes(const struct buddy *buddy)
{
	uint64_t kbytes = 0;

	for (unsigned i = 0; i < buddy->nr_zones; i++)
		if (buddy->zones[i].kind <= BUDDY_ZONE_NORMAL)
			kbytes += buddy->zones[i].managed * FRAME_KBYTES;
	return clamp(square_root(16 * kbytes), 128, 262144);
}

static bool is_highmem(const struct zone *zone)
{
	return zone->kind == BUDDY_ZONE_HIGHMEM ||
	       (zone->kind == BUDDY_ZONE_MOVABLE && zone->buddy->movable_is_highmem);
}

static void set_marks(struct zone *zone, uint64_t lowmem_frames)
{
	const struct buddy *buddy = zone->buddy;
	uint64_t total_min = tunable(buddy, TUNABLE_MIN_FREE_KBYTES) / FRAME_KBYTES;
	uint64_t share = lowmem_frames ? total_min * zone->managed / lowmem_frames : 0;
	uint64_t scaled = zone->managed * tunable(buddy, TUNABLE_SCALE_FACTOR) / FACTOR_UNIT;
	uint64_t gap = max_u64(share / 4, scaled), min = share;

	if (is_highmem(zone) && zone->managed)
		min = clamp(zone->managed / 1024, 32, 128);
	for (unsigned mark = BUDDY_MARK_MIN; mark <= BUDDY_MARK_HIGH; mark++)
		publish(zone->marks[mark], min + mark * gap);
	publish(zone->boost, 0);
}

static void set_protection(struct zone *zone)
{
	uint32_t ratio = tunable(zone->buddy, TUNABLE_RESERVE_RATIO + zone->kind);
	uint64_t above = 0;

	for (unsigned kind = zone->kind + 1; kind < BUDDY_NR_ZONES; kind++) {
		const struct zone *higher = zone_at(zone->buddy, zone->node, kind);

		above += higher ? higher->managed : 0;
		publish(zone->protection[kind], ratio && zone->managed ? above / ratio : 0);
	}
}

void buddy_watermarks_update(struct buddy *buddy)
{
	uint64_t lowmem_frames = 0;

	if (!buddy->min_free_chosen)
		publish(buddy->tunables[TUNABLE_MIN_FREE_KBYTES], default_min_free_kbytes(buddy));
	for (unsigned i = 0; i < buddy->nr_zones; i++)
		if (!is_highmem(&buddy->zones[i]))
			lowmem_frames += buddy->zones[i].managed;
	for (unsigned i = 0; i < buddy->nr_zones; i++) {
		struct zone *zone = &buddy->zones[i];

		zone_lock(zone);
		set_marks(zone, lowmem_frames);
		set_protection(zone);
		buddy_zonelists_reopen(zone);
		zone_unlock(zone);
	}
}

void buddy_watermark_boost(struct zone *zone)
{
	uint64_t most;

	/* Without background reclaim, nothing would end the boost. */
	if (!zone->buddy->ops.wake || zone->managed < MIN_BOOSTED_FRAMES)
		return;
	most = zone->marks[BUDDY_MARK_HIGH] * tunable(zone->buddy, TUNABLE_BOOST_FACTOR) /
	       FACTOR_UNIT;
	if (!most)
		return;
	publish(zone->boost,
		min_u64(zone->boost + PAGEBLOCK_FRAMES, max_u64(most, PAGEBLOCK_FRAMES)));
	publish(zone->wake_pending, true);
}

static uint64_t zone_spare(const struct zone *zone, enum buddy_zone highest, enum buddy_mark mark)
{
	int64_t spare = peek(zone->free[STOCK_ORDINARY]) + peek(zone->free[STOCK_CMA]) -
			zone_boosted_mark(zone, mark) - peek(zone->protection[highest]);

	return spare > 0 ? spare : 0;
}

uint64_t buddy_spare_frames(const struct buddy *buddy, buddy_nodes_t nodes,
			    enum buddy_zone highest_zone, enum buddy_mark mark)
{
	uint64_t spare = 0;

	for (nodes &= buddy->all_nodes; nodes; nodes &= nodes - 1) {
		const struct node *node = &buddy->nodes[__builtin_ctzll(nodes)];

		for (unsigned kind = 0; kind <= highest_zone; kind++)
			if (node->zones[kind])
				spare += zone_spare(node->zones[kind], highest_zone, mark);
	}
	return spare;
}

void buddy_reclaim_done(struct buddy *buddy, unsigned node)
{
	for (unsigned kind = 0; kind < BUDDY_NR_ZONES; kind++) {
		struct zone *zone = zone_at(buddy, node, kind);

		if (!zone || !peek(zone->boost))
			continue;
		zone_lock(zone);
		publish(zone->boost, 0);
		publish(zone->wake_pending, false);
		zone_unlock(zone);
	}
}
