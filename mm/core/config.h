/* The configuration of a pool and of a guest, and memory policies. */
#ifndef MM_CORE_CONFIG_H
#define MM_CORE_CONFIG_H

#include "base/text.h"
#include "mm/alloc/buddy.h"
#include "mm/backing/host.h"

#define POOL_MAX_GUESTS 1024
#define POOL_MAX_RANGES 256
#define NO_HOST_NODE (-1)

#define GUEST_NAME_MAX 32
#define GUEST_MAX_NODES 16
#define GUEST_DEFAULT_SHARES 100
#define GUEST_ANY_NODE BUDDY_MAX_NODES

struct pool_range {
	uint64_t start, size_bytes;
	unsigned node;
};

struct pool_config {
	struct buddy_config zones; /* without ops and context */
	struct pool_range memory[POOL_MAX_RANGES], reserved[POOL_MAX_RANGES];
	unsigned nr_memory, nr_reserved;
	int host_node[BUDDY_MAX_NODES];
	enum backing backing;
	bool prefault;
	bool compress, dedup; /* whether it has a store, and whether that shares equal pages */
	const char *swap_path;
	uint64_t swap_bytes;
	void (*log)(const char *text); /* for messages that have no caller to return to */
};

/* An empty layout with default distances and no node bound to the host's. */
void pool_config_init(struct pool_config *config);

/* A memory policy, as in Linux. */
struct policy {
	enum buddy_policy mode;
	buddy_nodes_t nodes;
};

/* local, preferred:N, bind:LIST or interleave:LIST */
int policy_parse(const char *text, struct policy *policy, struct error *error);
struct short_text policy_format(struct policy policy);

/* A NUMA node that the guest sees. The nodes divide the guest's pages among them, in order. */
struct guest_node {
	uint64_t nr_pages;
	unsigned pool_node; /* GUEST_ANY_NODE: the pool's nodes are dealt out in turn */
};

struct guest_config {
	char name[GUEST_NAME_MAX + 1];
	uint64_t nr_pages;
	uint64_t min_pages; /* what reclaim must leave it */
	unsigned shares;
	struct policy policy; /* at launch; guest_policy() has the current one */
	buddy_nodes_t mems;   /* 0 allows every node */
	enum buddy_zone highest_zone;
	struct guest_node nodes[GUEST_MAX_NODES];
	unsigned nr_nodes;
	bool populate, pin;
	const struct saved_memory *snapshot; /* a clone's backing snapshot; must outlive it */
};

#endif
