#include "mm/alloc/request.h"

#include <stdio.h>

/* Single flags, then sets. Of the sets that fit some flags, a later one covers more. */
static const struct {
	const char *name;
	unsigned flags;
} flag_names[] = {
	{ "dma", BUDDY_DMA },
	{ "dma32", BUDDY_DMA32 },
	{ "highmem", BUDDY_HIGHMEM },
	{ "movable", BUDDY_MOVABLE },
	{ "wait", BUDDY_WAIT },
	{ "io", BUDDY_IO },
	{ "fs", BUDDY_FS },
	{ "high", BUDDY_HIGH },
	{ "memalloc", BUDDY_MEMALLOC },
	{ "nomemalloc", BUDDY_NOMEMALLOC },
	{ "no_kswapd", BUDDY_NO_KSWAPD },
	{ "noretry", BUDDY_NORETRY },
	{ "repeat", BUDDY_REPEAT },
	{ "nofail", BUDDY_NOFAIL },
	{ "nowarn", BUDDY_NOWARN },
	{ "thisnode", BUDDY_THISNODE },
	{ "hardwall", BUDDY_HARDWALL },
	{ "reclaimable", BUDDY_RECLAIMABLE },
	{ "write", BUDDY_WRITE },
	{ "cold", BUDDY_COLD },
	{ "zero", BUDDY_ZERO },
	{ "comp", BUDDY_COMP },
	{ "nowait", BUDDY_NOWAIT },
	{ "atomic", BUDDY_ATOMIC },
	{ "noio", BUDDY_NOIO },
	{ "nofs", BUDDY_NOFS },
	{ "kernel", BUDDY_KERNEL },
	{ "user", BUDDY_USER },
	{ "highuser", BUDDY_HIGHUSER },
	{ "highuser_movable", BUDDY_HIGHUSER_MOVABLE },
	{ "transhuge", BUDDY_TRANSHUGE },
};

const char *buddy_flag_at(unsigned index, unsigned *flags)
{
	if (index >= LENGTH(flag_names))
		return NULL;
	*flags = flag_names[index].flags;
	return flag_names[index].name;
}

void buddy_flags_format(unsigned flags, char *text, size_t size)
{
	size_t set = LENGTH(flag_names) - 1, length;

	/* This ends at nowait, which fits anything. */
	while (flag_names[set].flags & ~flags)
		set--;
	length = snprintf(text, size, "%s",
			  flags && !flag_names[set].flags ? "" : flag_names[set].name);
	flags &= ~flag_names[set].flags;
	for (size_t i = 0; i < set && length < size; i++) {
		if (flags & flag_names[i].flags)
			length += snprintf(text + length, size - length, "%s%s", length ? "," : "",
					   flag_names[i].name);
		flags &= ~flag_names[i].flags;
	}
}

const char *buddy_flags_conflict(unsigned flags)
{
	unsigned zones = flags & (BUDDY_DMA | BUDDY_DMA32 | BUDDY_HIGHMEM);

	if (flags & ~ALL_FLAGS)
		return "there is no such flag";
	if (zones & (zones - 1))
		return "dma, dma32 and highmem exclude each other";
	if ((flags & TYPE_FLAGS) == TYPE_FLAGS)
		return "movable and reclaimable exclude each other";
	return NULL;
}

static bool has_zone_up_to(const struct buddy *buddy, enum buddy_zone kind)
{
	for (unsigned i = 0; i < buddy->nr_zones; i++)
		if (buddy->zones[i].kind <= kind)
			return true;
	return false;
}

static unsigned highest_zone(const struct buddy *buddy, unsigned flags,
			     const struct buddy_config *config)
{
	if (buddy_flags_conflict(flags))
		return BUDDY_NR_ZONES;
	if (flags & BUDDY_DMA && has_zone_up_to(buddy, BUDDY_ZONE_DMA))
		return BUDDY_ZONE_DMA;
	if (flags & BUDDY_DMA32 && config->dma32_end && has_zone_up_to(buddy, BUDDY_ZONE_DMA32))
		return BUDDY_ZONE_DMA32;
	if (flags & BUDDY_HIGHMEM)
		return flags & BUDDY_MOVABLE ? BUDDY_ZONE_MOVABLE : BUDDY_ZONE_HIGHMEM;
	return BUDDY_ZONE_NORMAL;
}

void buddy_request_init(struct buddy *buddy, const struct buddy_config *config)
{
	for (unsigned flags = 0; flags <= ZONE_FLAGS; flags++)
		buddy->highest_zone[flags] = highest_zone(buddy, flags, config);
}

unsigned buddy_nth_node(buddy_nodes_t nodes, uint64_t index)
{
	for (index %= __builtin_popcountll(nodes); index; index--)
		nodes &= nodes - 1;
	return __builtin_ctzll(nodes);
}

/* Sets the home node and slow_nodes. False for a malformed policy. */
static bool apply_policy(struct attempt *attempt, buddy_nodes_t cpuset)
{
	const struct buddy_request *request = attempt->request;
	buddy_nodes_t nodes = request->nodes & attempt->buddy->all_nodes;
	buddy_nodes_t in_cpuset = nodes & cpuset;

	attempt->home = request->node;
	attempt->slow_nodes = attempt->buddy->all_nodes;
	if (request->policy == BUDDY_POLICY_LOCAL)
		return true;
	if (!nodes)
		return false;
	switch (request->policy) {
	case BUDDY_POLICY_PREFERRED:
		attempt->home = __builtin_ctzll(nodes);
		return true;
	case BUDDY_POLICY_BIND:
		/* The cpuset replaces a policy that has no node inside it. */
		if (!in_cpuset)
			return true;
		attempt->slow_nodes = nodes;
		if (request->flags & BUDDY_THISNODE && !(in_cpuset & node_bit(request->node)))
			attempt->home = __builtin_ctzll(in_cpuset);
		return true;
	case BUDDY_POLICY_INTERLEAVE:
		attempt->home = buddy_nth_node(in_cpuset ? in_cpuset : cpuset, request->index);
		return true;
	default:
		return false;
	}
}

void buddy_attempt_allow(struct attempt *attempt, buddy_nodes_t nodes)
{
	struct zone *zone = attempt->buddy->nodes[attempt->home].nearest[attempt->highest];

	attempt->nodes = nodes;
	if (zone && !attempt_allows(attempt, zone))
		zone = attempt_next_zone(attempt, zone);
	attempt->preferred = zone;
}

bool buddy_attempt_begin(struct attempt *attempt, struct buddy *buddy,
			 const struct buddy_request *request)
{
	buddy_nodes_t cpuset = buddy->all_nodes & (request->cpuset ? request->cpuset : UINT64_MAX);

	if (request->order > BUDDY_MAX_ORDER || request->node >= buddy->nr_nodes ||
	    request->zone_limit > BUDDY_NR_ZONES || !cpuset || buddy_flags_conflict(request->flags))
		return false;
	attempt->buddy = buddy;
	attempt->request = request;
	attempt->depth = DEPTH_LOW;
	attempt->may_mix = true;
	attempt->highest = buddy->highest_zone[request->flags & ZONE_FLAGS];
	if (request->zone_limit)
		attempt->highest = min_u64(attempt->highest, request->zone_limit - 1);
	if (!apply_policy(attempt, cpuset))
		return false;
	if (request->flags & BUDDY_THISNODE)
		attempt->slow_nodes &= node_bit(attempt->home);
	if (request->flags & BUDDY_HARDWALL)
		attempt->slow_nodes &= cpuset;
	buddy_attempt_allow(attempt, attempt->slow_nodes & cpuset);
	return true;
}
