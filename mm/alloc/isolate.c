/* Isolating pageblocks, and taking nodes offline. The settings lock keeps these apart. */
#include <errno.h>

#include "mm/alloc/debug.h"
#include "mm/alloc/layout.h"
#include "mm/alloc/pageblock.h"
#include "mm/alloc/thread.h"
#include "mm/alloc/watermark.h"

struct region {
	buddy_nodes_t nodes;
	buddy_pfn_t start, end;
};

static struct region node_region(unsigned node)
{
	return (struct region){ node_bit(node), 0, BUDDY_MAX_PFN };
}

/* A frame of the zone in the first pageblock of the region, or UINT64_MAX. */
static buddy_pfn_t region_first(const struct region *region, const struct zone *zone)
{
	return region->nodes & node_bit(zone->node) ? zone_next(zone, region->start) : UINT64_MAX;
}

static bool has_isolated(const struct region *region, const struct zone *zone)
{
	for (buddy_pfn_t pfn = region_first(region, zone); pfn < region->end;
	     pfn = zone_next_pageblock(zone, pfn))
		if (pageblock_type(zone, pfn) == BUDDY_TYPE_ISOLATE)
			return true;
	return false;
}

static void isolate_zone(const struct region *region, struct zone *zone)
{
	buddy_pfn_t pfn = region_first(region, zone);

	if (pfn >= region->end)
		return;
	for (; pfn < region->end; pfn = zone_next_pageblock(zone, pfn)) {
		zone_lock(zone);
		buddy_pageblock_convert(zone, pfn, BUDDY_TYPE_ISOLATE);
		zone_unlock(zone);
	}
	buddy_threads_drain_zone(zone);
}

static int isolate(struct buddy *buddy, struct region region)
{
	int error = 0;

	pthread_mutex_lock(&buddy->settings_lock);
	for (unsigned i = 0; i < buddy->nr_zones && !error; i++)
		if (has_isolated(&region, &buddy->zones[i]))
			error = -EBUSY;
	for (unsigned i = 0; i < buddy->nr_zones && !error; i++)
		isolate_zone(&region, &buddy->zones[i]);
	pthread_mutex_unlock(&buddy->settings_lock);
	return error;
}

static void unisolate_zone(const struct region *region, struct zone *zone)
{
	if (zone->nr_offline)
		return;
	for (buddy_pfn_t pfn = region_first(region, zone); pfn < region->end;
	     pfn = zone_next_pageblock(zone, pfn)) {
		bool cma = in_cma_area(zone->buddy, pfn);

		if (pageblock_type(zone, pfn) != BUDDY_TYPE_ISOLATE)
			continue;
		zone_lock(zone);
		buddy_pageblock_convert(zone, pfn, cma ? BUDDY_TYPE_CMA : BUDDY_TYPE_MOVABLE);
		zone_unlock(zone);
	}
}

int buddy_isolate(struct buddy *buddy, buddy_pfn_t start, buddy_pfn_t end)
{
	return isolate(buddy, (struct region){ buddy->all_nodes, start, end });
}

void buddy_unisolate(struct buddy *buddy, buddy_pfn_t start, buddy_pfn_t end)
{
	struct region region = { buddy->all_nodes, start, end };

	pthread_mutex_lock(&buddy->settings_lock);
	for (unsigned i = 0; i < buddy->nr_zones; i++)
		unisolate_zone(&region, &buddy->zones[i]);
	pthread_mutex_unlock(&buddy->settings_lock);
}

int buddy_isolate_node(struct buddy *buddy, unsigned node)
{
	return node < buddy->nr_nodes ? isolate(buddy, node_region(node)) : -EINVAL;
}

/* Under the zone's lock, with all of its frames free and isolated. */
static void offline_zone(struct zone *zone)
{
	while (freelist_has(zone, BUDDY_TYPE_ISOLATE, 0)) {
		unsigned order = freelist_smallest(zone, BUDDY_TYPE_ISOLATE, 0);
		buddy_pfn_t pfn = freelist_take(zone, BUDDY_TYPE_ISOLATE, order, 0);

		frame_set_word(zone->frames, pfn, zone_word(zone, BUDDY_FRAME_OFFLINE, order));
		if (peek(zone->buddy->has_poisoned))
			buddy_poison_forget(zone->buddy, pfn, order);
	}
	zone->nr_offline += zone->managed;
	publish(zone->managed, 0);
}

int buddy_offline_node(struct buddy *buddy, unsigned node)
{
	struct zone *zones[BUDDY_NR_ZONES];
	unsigned nr_zones = 0;
	bool busy = false;

	if (node >= buddy->nr_nodes)
		return -EINVAL;
	for (unsigned kind = 0; kind < BUDDY_NR_ZONES; kind++)
		if (zone_at(buddy, node, kind))
			zones[nr_zones++] = zone_at(buddy, node, kind);
	pthread_mutex_lock(&buddy->settings_lock);
	for (unsigned i = 0; i < nr_zones; i++) {
		zone_lock(zones[i]);
		busy |= (uint64_t)zones[i]->free[STOCK_ISOLATED] != zones[i]->managed;
	}
	for (unsigned i = 0; i < nr_zones; i++) {
		if (!busy)
			offline_zone(zones[i]);
		zone_unlock(zones[i]);
	}
	if (!busy)
		buddy_watermarks_update(buddy);
	pthread_mutex_unlock(&buddy->settings_lock);
	return busy ? -EBUSY : 0;
}

static void online_zone(struct zone *zone)
{
	zone_lock(zone);
	for (buddy_pfn_t pfn = zone_next(zone, 0); pfn < zone->end;) {
		uint32_t word = frame_word(zone->frames, pfn);

		buddy_freelist_put(zone, pfn, word_order(word));
		pfn = zone_next_block(zone, pfn, word);
	}
	publish(zone->managed, zone->nr_offline);
	zone->nr_offline = 0;
	zone_unlock(zone);
}

void buddy_online_node(struct buddy *buddy, unsigned node)
{
	struct region region;

	if (node >= buddy->nr_nodes)
		return;
	region = node_region(node);
	pthread_mutex_lock(&buddy->settings_lock);
	for (unsigned i = 0; i < buddy->nr_zones; i++)
		if (buddy->zones[i].node == node && buddy->zones[i].nr_offline)
			online_zone(&buddy->zones[i]);
	/* The marks come first, so that no request finds the frames unguarded. */
	buddy_watermarks_update(buddy);
	for (unsigned i = 0; i < buddy->nr_zones; i++)
		unisolate_zone(&region, &buddy->zones[i]);
	pthread_mutex_unlock(&buddy->settings_lock);
}
