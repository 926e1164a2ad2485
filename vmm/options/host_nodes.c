#include "vmm/options/host_nodes.h"

#include <numa.h>

/* A node that our cpuset rules out counts as having no memory. */
static uint64_t usable_bytes(unsigned node)
{
	long long size = numa_bitmask_isbitset(numa_all_nodes_ptr, node)
				 ? numa_node_size64((int)node, NULL)
				 : 0;

	return MAX(size, 0);
}

int host_nodes_mirror(struct pool_config *pool, uint64_t total_bytes, uint64_t node_bytes,
		      struct error *error)
{
	uint64_t sizes[BUDDY_MAX_NODES], host_bytes = 0, seen_bytes = 0, start = 0;
	unsigned nr_nodes = numa_available() < 0 ? 0 : numa_max_node() + 1;

	if (nr_nodes > BUDDY_MAX_NODES)
		return fail(error, E2BIG, "--nodes host: the host has over %d nodes; use --node",
			    BUDDY_MAX_NODES);
	for (unsigned node = 0; node < nr_nodes; node++)
		host_bytes += sizes[node] = usable_bytes(node);
	if (!host_bytes)
		return fail(error, ENOTSUP,
			    "--nodes host: the host shows no NUMA nodes; leave it out");
	pool->zones.nr_nodes = nr_nodes;
	for (unsigned node = 0; node < nr_nodes; node++) {
		uint64_t end = start + (sizes[node] ? node_bytes : 0);

		/* Memory is bound by whole blocks, so nodes meet between two. */
		seen_bytes += sizes[node];
		if (total_bytes && seen_bytes == host_bytes)
			end = total_bytes;
		else if (total_bytes)
			end = align_down((unsigned __int128)total_bytes * seen_bytes / host_bytes,
					 BLOCK_BYTES);
		if (end > start)
			pool->memory[pool->nr_memory++] =
				(struct pool_range){ start, end - start, node };
		start = end;
		pool->host_node[node] = (int)node;
		for (unsigned other = 0; other < nr_nodes; other++)
			pool->zones.distance[node][other] = numa_distance((int)node, (int)other);
	}
	return 0;
}
