/*
 * struct attempt: a request inside the allocator, with the zones and nodes that its flags and
 * policy allow.
 */
#ifndef MM_ALLOC_REQUEST_H
#define MM_ALLOC_REQUEST_H

#include "mm/alloc/internal.h"

#define ALL_FLAGS (2U * BUDDY_COMP - 1)
#define TYPE_FLAGS (BUDDY_MOVABLE | BUDDY_RECLAIMABLE)

/* How far into a zone's reserves an attempt may go. */
enum depth {
	DEPTH_LOW,
	DEPTH_MIN,
	DEPTH_UNBOOSTED_MIN,
	DEPTH_ALL,
};

struct attempt {
	struct buddy *buddy;
	const struct buddy_request *request;
	unsigned home;            /* the node whose zonelist is walked */
	buddy_nodes_t nodes;      /* allowed now */
	buddy_nodes_t slow_nodes; /* allowed in the slow path */
	enum buddy_zone highest;
	struct zone *preferred; /* the first allowed zone; NULL if there is none */
	enum depth depth;
	bool may_mix;    /* steal less than a whole pageblock */
	buddy_pfn_t pfn; /* the result */
};

/* Works out the highest zone for each combination of zone flags. */
void buddy_request_init(struct buddy *buddy, const struct buddy_config *config);
/* False for a malformed request. */
bool buddy_attempt_begin(struct attempt *attempt, struct buddy *buddy,
			 const struct buddy_request *request);
/* Sets the nodes allowed, and with them the preferred zone. */
void buddy_attempt_allow(struct attempt *attempt, buddy_nodes_t nodes);

static inline bool attempt_allows(const struct attempt *attempt, const struct zone *zone)
{
	return zone->kind <= attempt->highest && attempt->nodes & node_bit(zone->node);
}

/* The next allowed zone of the zonelist, or NULL. The first is attempt->preferred. */
static inline struct zone *attempt_next_zone(const struct attempt *attempt, const struct zone *zone)
{
	struct zone **zonelist = attempt->buddy->nodes[attempt->home].zonelist;

	for (unsigned i = zone->position[attempt->home] + 1; i < attempt->buddy->nr_zones; i++)
		if (attempt_allows(attempt, zonelist[i]))
			return zonelist[i];
	return NULL;
}

#endif
