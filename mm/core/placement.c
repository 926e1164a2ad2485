#include "mm/core/placement.h"

struct policy guest_policy(struct guest *guest)
{
	pthread_mutex_lock(&guest->policy_lock);
	struct policy policy = guest->policy;

	pthread_mutex_unlock(&guest->policy_lock);
	return policy;
}

static buddy_nodes_t cpuset(const struct guest *guest)
{
	return guest->config.mems ? guest->config.mems : pool_all_nodes(guest->pool);
}

static buddy_nodes_t allowed_under(const struct guest *guest, struct policy policy)
{
	return cpuset(guest) & (policy.mode == BUDDY_POLICY_BIND ? policy.nodes : UINT64_MAX);
}

int placement_check(const struct guest *guest, struct policy policy, struct error *error)
{
	buddy_nodes_t allowed = allowed_under(guest, policy);
	int ret = pool_check_nodes(guest->pool, policy.nodes | guest->config.mems, error);

	if (ret)
		return ret;
	if (policy.nodes && !(policy.nodes & cpuset(guest)))
		return fail(error, EINVAL, "the policy %s names no node of --mems %s",
			    policy_format(policy).text, LIST_TEXT(cpuset(guest)));
	if (!(allowed & guest->pool->online))
		return fail(error, ENOMEM, "node %s is offline or has no memory; choose another",
			    LIST_TEXT(allowed));
	if (!pool_managed(guest->pool, allowed, guest->config.highest_zone))
		return fail(error, ENOMEM, "node %s has no memory in zones up to %s; raise --zone",
			    LIST_TEXT(allowed), buddy_zone_name(guest->config.highest_zone));
	return 0;
}

struct policy placement_exchange_policy(struct guest *guest, struct policy policy)
{
	pthread_mutex_lock(&guest->policy_lock);
	struct policy old = guest->policy;

	guest->policy = policy;
	pthread_mutex_unlock(&guest->policy_lock);
	return old;
}

buddy_nodes_t guest_allowed_nodes(struct guest *guest)
{
	return allowed_under(guest, guest_policy(guest));
}

int placement_back_guest_nodes(struct guest *guest, struct error *error)
{
	buddy_nodes_t allowed = guest_allowed_nodes(guest), usable = allowed & guest->pool->online;

	for (unsigned i = 0; i < guest->config.nr_nodes; i++) {
		unsigned *node = &guest->config.nodes[i].pool_node;

		if (*node == GUEST_ANY_NODE)
			*node = buddy_nth_node(usable, i);
		if (pool_check_nodes(guest->pool, BIT(*node), error))
			return -EINVAL;
		if (guest->config.nodes[i].nr_pages && !(usable & BIT(*node)))
			return fail(error, EINVAL, "guest node %u cannot be on node %u, which %s",
				    i, *node,
				    allowed & BIT(*node) ? "is offline or has no memory"
							 : "--mems or --policy rules out");
	}
	return 0;
}

/* The pool node behind the guest node of a page, or else the first that the guest may use. */
static unsigned local_node(const struct guest *guest, guest_page_t page)
{
	buddy_nodes_t usable = cpuset(guest) & guest->pool->online;

	for (unsigned i = 0; i < guest->config.nr_nodes; i++) {
		if (page.nr < guest->config.nodes[i].nr_pages)
			return guest->config.nodes[i].pool_node;
		page.nr -= guest->config.nodes[i].nr_pages;
	}
	return __builtin_ctzll(usable ? usable : cpuset(guest));
}

buddy_nodes_t placement_preferred(struct guest *guest, guest_page_t page)
{
	struct policy policy = guest_policy(guest);
	buddy_nodes_t nodes = policy.nodes & cpuset(guest);

	if (policy.mode == BUDDY_POLICY_LOCAL)
		return BIT(local_node(guest, page));
	if (policy.mode != BUDDY_POLICY_INTERLEAVE)
		return nodes;
	/* By blocks, so that interleaving keeps huge pages. */
	return BIT(buddy_nth_node(nodes, page_block_index(page)));
}

/* Pinned frames are not movable, so the Movable zone is closed to them. */
enum buddy_zone placement_highest_zone(const struct guest *guest)
{
	return MIN(guest->config.highest_zone,
		   guest->config.pin ? BUDDY_ZONE_HIGHMEM : BUDDY_ZONE_MOVABLE);
}

struct buddy_request placement_request(struct guest *guest, guest_page_t page, unsigned order)
{
	struct policy policy = guest_policy(guest);

	return (struct buddy_request){
		.order = order,
		.flags = BUDDY_HIGHMEM | BUDDY_HARDWALL | BUDDY_NOWARN |
			 (guest->config.pin ? 0 : BUDDY_MOVABLE) |
			 (order ? BUDDY_COMP | BUDDY_NO_KSWAPD : 0),
		.node = local_node(guest, page),
		.policy = policy.mode,
		.nodes = policy.nodes & cpuset(guest),
		.index = page_block_index(page),
		.cpuset = allowed_under(guest, policy),
		.zone_limit = guest->config.highest_zone + 1,
	};
}

bool placement_allows_huge(struct guest *guest, uint64_t block_index)
{
	guest_page_t first = { block_index * BLOCK_PAGES }, last = { first.nr + BLOCK_PAGES - 1 };

	return last.nr < guest->config.nr_pages &&
	       local_node(guest, first) == local_node(guest, last);
}
