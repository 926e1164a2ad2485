#include "mm/alloc/zonelist.h"

#include <errno.h>
#include <limits.h>
#include <stdlib.h>

#define LOCAL_DISTANCE 10
#define REMOTE_DISTANCE 20

static void set_distances(struct buddy *buddy, const struct buddy_config *config, unsigned from)
{
	for (unsigned to = 0; to < buddy->nr_nodes; to++) {
		uint8_t given = config->distance[from][to];
		uint8_t standard = from == to ? LOCAL_DISTANCE : REMOTE_DISTANCE;

		buddy->nodes[from].distance[to] = given ? given : standard;
	}
}

static unsigned best_candidate(const struct node *node, unsigned self, buddy_nodes_t candidates,
			       const unsigned *load)
{
	unsigned best = 0, best_cost = UINT_MAX;

	for (; candidates; candidates &= candidates - 1) {
		unsigned other = __builtin_ctzll(candidates);
		/* Each node adds at most 1 to a load, so the load only breaks ties. */
		unsigned cost = (node->distance[other] + (other < self)) * (BUDDY_MAX_NODES + 1) +
				load[other];

		if (cost < best_cost) {
			best = other;
			best_cost = cost;
		}
	}
	return best;
}

/*
 * load counts how often other nodes have put a node first among those at one distance. Ties go to
 * the least loaded, so that equal neighbours share the overflow.
 */
static void order_fallbacks(struct node *node, unsigned self, buddy_nodes_t with_memory,
			    unsigned *load)
{
	buddy_nodes_t candidates = with_memory & ~node_bit(self);
	unsigned previous = self;

	node->fallbacks[node->nr_fallbacks++] = self;
	while (candidates) {
		unsigned next = best_candidate(node, self, candidates, load);

		if (node->distance[next] != node->distance[previous])
			load[next]++;
		node->fallbacks[node->nr_fallbacks++] = next;
		candidates &= ~node_bit(next);
		previous = next;
	}
}

static void list_zones(struct buddy *buddy, unsigned self)
{
	struct node *node = &buddy->nodes[self];
	unsigned position = 0;

	node->zonelist = buddy->zonelists + (size_t)self * buddy->nr_zones;
	for (unsigned i = 0; i < node->nr_fallbacks; i++) {
		for (unsigned kind = BUDDY_NR_ZONES; kind--;) {
			struct zone *zone = buddy->nodes[node->fallbacks[i]].zones[kind];

			if (!zone)
				continue;
			zone->position[self] = position;
			node->zonelist[position++] = zone;
			for (unsigned highest = kind; highest < BUDDY_NR_ZONES; highest++)
				if (!node->nearest[highest])
					node->nearest[highest] = zone;
		}
	}
}

int buddy_zonelists_build(struct buddy *buddy, const struct buddy_config *config)
{
	unsigned load[BUDDY_MAX_NODES] = { 0 };
	buddy_nodes_t with_memory = 0;

	buddy->zonelists = calloc((size_t)buddy->nr_nodes * buddy->nr_zones, sizeof(void *));
	if (!buddy->zonelists)
		return -ENOMEM;
	for (unsigned i = 0; i < buddy->nr_zones; i++)
		with_memory |= node_bit(buddy->zones[i].node);
	for (unsigned node = 0; node < buddy->nr_nodes; node++) {
		set_distances(buddy, config, node);
		order_fallbacks(&buddy->nodes[node], node, with_memory, load);
		list_zones(buddy, node);
	}
	return 0;
}

void buddy_zonelist_note_full(struct zone *zone, unsigned node)
{
	unsigned position = zone->position[node];

	if (!zone_is_full(zone))
		return;
	zone_lock(zone);
	if (zone_is_full(zone)) {
		zone->full_in |= node_bit(node);
		__atomic_fetch_or(&zone->buddy->nodes[node].full[position / 64],
				  UINT64_C(1) << position % 64, __ATOMIC_RELAXED);
	}
	zone_unlock(zone);
}

void buddy_zonelists_reopen(struct zone *zone)
{
	for (; zone->full_in; zone->full_in &= zone->full_in - 1) {
		unsigned node = __builtin_ctzll(zone->full_in), position = zone->position[node];

		__atomic_fetch_and(&zone->buddy->nodes[node].full[position / 64],
				   ~(UINT64_C(1) << position % 64), __ATOMIC_RELAXED);
	}
}

unsigned buddy_distance(const struct buddy *buddy, unsigned from, unsigned to)
{
	return from < buddy->nr_nodes && to < buddy->nr_nodes ? buddy->nodes[from].distance[to] : 0;
}

unsigned buddy_fallback_order(const struct buddy *buddy, unsigned node,
			      unsigned order[BUDDY_MAX_NODES])
{
	if (node >= buddy->nr_nodes)
		return 0;
	for (unsigned i = 0; i < buddy->nodes[node].nr_fallbacks; i++)
		order[i] = buddy->nodes[node].fallbacks[i];
	return buddy->nodes[node].nr_fallbacks;
}
