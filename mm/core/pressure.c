#include "mm/core/pressure.h"

#include "mm/core/placement.h"

#define MAX_HEADROOM_FRAMES (256 * MIB / PAGE_BYTES)
/* A node that no fault has asked for in this time is left as it is. */
#define DEMAND_MS 2000

struct pressure {
	_Atomic uint64_t short_ms[BUDDY_MAX_NODES][BUDDY_NR_ZONES]; /* when last found short */
	_Atomic buddy_nodes_t short_nodes[BUDDY_NR_ZONES];          /* and not relieved since */
	_Atomic uint64_t severe_ms[BUDDY_MAX_NODES];
};

void pressure_create(struct pool *pool)
{
	pool->pressure = pool_zalloc(pool, sizeof(*pool->pressure));
}

uint64_t pressure_headroom(const struct pool *pool, buddy_nodes_t nodes, enum buddy_zone zone)
{
	unsigned percent = pool->tunables.reclaim_headroom_percent;
	uint64_t headroom = 0;

	for_each_bit(node, nodes & pool->online)
		headroom += MIN(pool_managed(pool, BIT(node), zone) * percent / 100,
				MAX_HEADROOM_FRAMES);
	/* Where guarantees hold most of a node, keeping so much free would squeeze the others. */
	return MIN(headroom, pool_reclaimable(pool, nodes, zone) / 4);
}

uint64_t pressure_unbacked_pages(const struct pool *pool)
{
	return excess(pool->nr_promised, pool->nr_resident);
}

uint64_t pressure_spare_for(struct guest *guest)
{
	return buddy_spare_frames(guest->pool->buddy, guest_allowed_nodes(guest),
				  placement_highest_zone(guest), BUDDY_MARK_LOW);
}

bool pressure_has_room_for_all(struct guest *guest)
{
	return pressure_spare_for(guest) >= pressure_unbacked_pages(guest->pool);
}

bool pressure_note(struct pool *pool, buddy_nodes_t nodes, enum buddy_zone zone)
{
	uint64_t now = now_ms();

	nodes &= pool->online;
	for_each_bit(node, nodes)
		pool->pressure->short_ms[node][zone] = now;
	return nodes & ~atomic_fetch_or(&pool->pressure->short_nodes[zone], nodes);
}

static bool was_within(uint64_t time_ms, uint64_t period_ms)
{
	return time_ms && now_ms() < time_ms + period_ms;
}

bool pressure_was_short(const struct pool *pool, buddy_nodes_t nodes, uint64_t period_ms)
{
	for_each_bit(node, nodes & pool->online)
		for (unsigned zone = 0; zone < BUDDY_NR_ZONES; zone++)
			if (was_within(pool->pressure->short_ms[node][zone], period_ms))
				return true;
	return false;
}

void pressure_note_severe(struct pool *pool, buddy_nodes_t nodes)
{
	for_each_bit(node, nodes & pool->online)
		pool->pressure->severe_ms[node] = now_ms();
}

bool pressure_is_severe(const struct pool *pool, buddy_nodes_t nodes)
{
	for_each_bit(node, nodes & pool->online)
		if (was_within(pool->pressure->severe_ms[node], DEMAND_MS))
			return true;
	return false;
}

static uint64_t zone_deficit(struct pool *pool, unsigned node, enum buddy_zone zone)
{
	uint64_t goal =
		MIN(2 * pressure_headroom(pool, BIT(node), zone), pressure_unbacked_pages(pool));

	if (!was_within(pool->pressure->short_ms[node][zone], DEMAND_MS))
		return 0;
	return excess(goal + 1, buddy_spare_frames(pool->buddy, BIT(node), zone, BUDDY_MARK_HIGH));
}

uint64_t pressure_deficit(struct pool *pool, unsigned node)
{
	uint64_t deficit = 0;

	for (unsigned zone = 0; zone < BUDDY_NR_ZONES; zone++) {
		if (!(pool->pressure->short_nodes[zone] & BIT(node)))
			continue;

		uint64_t missing = zone_deficit(pool, node, zone);

		if (!missing)
			pool->pressure->short_nodes[zone] &= ~BIT(node);
		deficit = MAX(deficit, missing);
	}
	return deficit;
}
