/* The POOL options, and the layout of nodes that follows from them. */
#include <strings.h>

#include "vmm/options/host_nodes.h"
#include "vmm/options/options.h"
#include "vmm/options/topology.h"

#define DEFAULT_POOL_BYTES GIB

static int parse_bytes(const char *text, uint64_t *bytes, struct error *error)
{
	uint64_t nr_pages = 0;
	int ret = parse_pages(text, &nr_pages, error);

	*bytes = nr_pages * PAGE_BYTES;
	return ret;
}

static int set_pool(struct options *options, const char *value, struct error *error)
{
	int ret = parse_bytes(value, &options->pool_bytes, error);

	if (!ret && !options->pool_bytes)
		return fail(error, EINVAL, "a pool needs some memory");
	return ret;
}

static int set_nodes(struct options *options, const char *value, struct error *error)
{
	uint64_t count = 1;

	options->mirror_host = !strcasecmp(value, "host");
	int ret = options->mirror_host ? 0 : parse_number(value, 1, BUDDY_MAX_NODES, &count, error);

	options->nr_equal_nodes = count;
	return ret;
}

static int add_node(struct options *options, const char *value, struct error *error)
{
	unsigned node = options->nr_listed_nodes++;
	struct fields fields = { .rest = value };
	uint64_t host;

	if (node == BUDDY_MAX_NODES)
		return fail(error, EINVAL, "a pool has at most %d nodes", BUDDY_MAX_NODES);
	fields_next(&fields);
	int ret = parse_bytes(fields.value ? value : fields.key, &options->node_bytes[node], error);

	while (!ret && fields_next(&fields)) {
		if (!field_is(&fields, "host"))
			return fail(error, EINVAL, "'%s' is not understood; write SIZE[,host=H]",
				    fields.key);
		ret = parse_number(fields.value, 0, BUDDY_MAX_NODES - 1, &host, error);
		options->pool.host_node[node] = (int)host;
	}
	return ret;
}

static int set_distance(struct options *options, const char *value, struct error *error)
{
	char from[8], to[8], distance[8];
	uint64_t a, b, d;
	int end = 0;

	sscanf(value, "%7[0-9]-%7[0-9]=%7[0-9]%n", from, to, distance, &end);
	if (!end || value[end])
		return fail(error, EINVAL, "'%.40s' is not understood; write A-B=D, like 0-1=21",
			    value);
	if (parse_number(from, 0, BUDDY_MAX_NODES - 1, &a, error) ||
	    parse_number(to, 0, BUDDY_MAX_NODES - 1, &b, error) ||
	    parse_number(distance, 10, UINT8_MAX, &d, error))
		return -EINVAL;
	if (a == b && d != 10)
		return fail(error, EINVAL, "a node's distance to itself is always 10");
	options->distances[a][b] = d;
	return 0;
}

static int check_zone_order(const struct buddy_config *zones, struct error *error)
{
	const buddy_pfn_t ends[] = { zones->dma_end, zones->dma32_end, zones->normal_end };
	buddy_pfn_t previous = 0;

	for (unsigned zone = 0; zone < ARRAY_SIZE(ends); zone++) {
		if (ends[zone] && ends[zone] <= previous)
			return fail(error, EINVAL,
				    "%s ends at %s, not above the zone before it at %s; "
				    "give ends, not sizes",
				    buddy_zone_name(zone), PAGES_TEXT(ends[zone]),
				    PAGES_TEXT(previous));
		previous = MAX(previous, ends[zone]);
	}
	return 0;
}

static int set_zones(struct options *options, const char *value, struct error *error)
{
	struct buddy_config *zones = &options->pool.zones;
	uint64_t *slots[BUDDY_NR_ZONES] = { &zones->dma_end, &zones->dma32_end, &zones->normal_end,
					    NULL, &zones->movable_frames };
	struct fields fields = { .rest = *value ? value : NULL };
	enum buddy_zone zone;

	zones->dma_end = zones->dma32_end = zones->normal_end = zones->movable_frames = 0;
	while (fields_next(&fields)) {
		if (parse_zone(fields.key, &zone, error))
			return -EINVAL;
		if (!slots[zone])
			return fail(error, EINVAL,
				    "HighMem is what lies above Normal; give normal=END");
		/* Normal is always there, so naming it alone asks for no other zone. */
		if (!fields.value && zone == BUDDY_ZONE_NORMAL)
			continue;
		if (!fields.value)
			return fail(error, EINVAL, "write %s=SIZE", fields.key);
		if (parse_pages(fields.value, slots[zone], error))
			return -EINVAL;
	}
	return check_zone_order(zones, error);
}

static int set_topology(struct options *options, const char *value, struct error *error)
{
	return options_set_path(options, value, &options->topology, error);
}

static int set_cma(struct options *options, const char *value, struct error *error)
{
	return parse_pages(value, &options->pool.zones.cma_frames, error);
}

static int set_prefault(struct options *options, const char *value, struct error *error)
{
	(void)value, (void)error;
	options->pool.prefault = true;
	return 0;
}

static int set_compress(struct options *options, const char *value, struct error *error)
{
	(void)value, (void)error;
	options->pool.compress = true;
	return 0;
}

static int set_dedup(struct options *options, const char *value, struct error *error)
{
	options->pool.dedup = true;
	return set_compress(options, value, error);
}

static int set_backing(struct options *options, const char *value, struct error *error)
{
	static const char *const names[] = {
		[BACKING_AUTO] = "auto", [BACKING_MOVE] = "move", [BACKING_COPY] = "copy"
	};

	for (options->pool.backing = 0; options->pool.backing < ARRAY_SIZE(names);
	     options->pool.backing++)
		if (!strcasecmp(value, names[options->pool.backing]))
			return 0;
	return fail(error, EINVAL, "'%.40s' is not understood; use auto, move or copy", value);
}

/* The file's name may have commas in it. */
static int set_swap(struct options *options, const char *value, struct error *error)
{
	const char *comma = strrchr(value, ',');

	if (!comma || strncasecmp(comma, ",size=", strlen(",size=")) != 0)
		return fail(error, EINVAL, "the size is missing; write FILE,size=SIZE");

	char *path = must(strndup(value, comma - value));
	int ret = options_set_path(options, path, &options->swap_path, error);

	free(path);
	options->pool.swap_path = options->swap_path;
	if (!ret)
		ret = parse_bytes(comma + strlen(",size="), &options->pool.swap_bytes, error);
	if (!ret && !options->pool.swap_bytes)
		return fail(error, EINVAL, "the size must not be 0");
	return ret;
}

static int add_setting(struct options *options, const char *value, struct error *error)
{
	if (!strchr(value, '='))
		return fail(error, EINVAL, "'%.40s' has no value; write NAME=VALUE", value);
	if (options->nr_settings == MAX_SETTINGS)
		return fail(error, EINVAL, "at most %d can be given", MAX_SETTINGS);
	options->settings[options->nr_settings++] = value;
	return 0;
}

const struct option_spec pool_options[] = {
	{ "pool", "SIZE", "the budget (serve: 1G; run: each node holds the whole guest)",
	  .parse = set_pool },
	{ "nodes", "N|host", "N equal nodes, or one for each node of the host and bound to it",
	  .parse = set_nodes },
	{ "node", "SIZE[,host=H]", "repeated, instead of the two above; H binds it to a host node",
	  .parse = add_node },
	{ "distance", "A-B=D", "repeated; both ways unless B-A is given too (10 local, 20 remote)",
	  .parse = set_distance },
	{ "zones", "dma=END,dma32=END,normal=END,movable=SIZE",
	  "where zones end; HighMem is above normal (dma=16M,dma32=4G)", .parse = set_zones },
	{ "topology", "FILE", "nodes, reservations and distances from a device-tree blob",
	  .parse = set_topology },
	{ "cma", "SIZE", "an area for alloc-contig, lent to movable memory", .parse = set_cma },
	{ "prefault", NULL, "keep the whole pool resident", .parse = set_prefault },
	{ "backing", "auto|move|copy", "how pages reach guests; auto is move if the host has it",
	  .parse = set_backing },
	{ "compress", NULL, "keep cold pages compressed in the pool, ahead of swap",
	  .parse = set_compress },
	{ "dedup", NULL, "also keep equal pages once, across guests", .parse = set_dedup },
	{ "swap", "FILE,size=SIZE", "the last resort, for guests that do not balloon",
	  .parse = set_swap },
	{ "set", "NAME=VALUE", "repeated; a tunable, as 'set' on the monitor lists them",
	  .parse = add_setting },
	{ 0 },
};

static int check_distances(const struct options *options, unsigned nr_nodes, struct error *error)
{
	for (unsigned a = 0; a < BUDDY_MAX_NODES; a++)
		for (unsigned b = 0; b < BUDDY_MAX_NODES; b++)
			if (options->distances[a][b] && MAX(a, b) >= nr_nodes)
				return fail(error, EINVAL,
					    "--distance: the pool has no node %u; "
					    "it has %u, from 0",
					    MAX(a, b), nr_nodes);
	return 0;
}

static unsigned count_nodes(const struct options *options)
{
	return MAX(1, MAX(options->nr_listed_nodes, options->nr_equal_nodes));
}

int pool_options_check(struct options *options, struct error *error)
{
	bool sized = options->pool_bytes || options->nr_equal_nodes;
	uint64_t total = 0;

	if (options->nr_listed_nodes && sized)
		return fail(error, EINVAL,
			    "--node replaces --pool and --nodes; give one or the other");
	if (options->topology && (sized || options->nr_listed_nodes))
		return fail(error, EINVAL,
			    "--topology gives the nodes; leave out --pool, --nodes and --node");
	for (unsigned node = 0; node < options->nr_listed_nodes; node++)
		total += options->node_bytes[node];
	if (options->nr_listed_nodes && (!total || total / PAGE_BYTES > BUDDY_MAX_PFN))
		return fail(error, EINVAL, "--node: the nodes must add up to between 4K and %s",
			    PAGES_TEXT(BUDDY_MAX_PFN));
	if (options->pool_bytes && options->pool_bytes / PAGE_BYTES < options->nr_equal_nodes)
		return fail(error, EINVAL, "--pool: too small for %u nodes",
			    options->nr_equal_nodes);
	if (options->topology || options->mirror_host)
		return 0;
	return check_distances(options, count_nodes(options), error);
}

/* The guest, and a margin that covers a node's watermarks and the protection of its low zones. */
static uint64_t node_bytes_for_guest(const struct options *options)
{
	uint64_t bytes = options->vm.memory.nr_pages * PAGE_BYTES;

	if (options->vm.memory.pin)
		bytes += (options->pool.zones.cma_frames + options->pool.zones.movable_frames) *
			 PAGE_BYTES;
	return align_up(bytes + bytes / 32 + 32 * MIB, 2 * BLOCK_BYTES);
}

/* 0 if each node is to hold the whole guest. */
static uint64_t total_bytes(const struct options *options)
{
	return options->pool_bytes || vm_config_has_guest(&options->vm) ? options->pool_bytes
									: DEFAULT_POOL_BYTES;
}

static void lay_out_nodes(struct options *options)
{
	struct pool_config *pool = &options->pool;
	uint64_t start = 0, total = total_bytes(options);
	unsigned nr_nodes = count_nodes(options);

	if (!total)
		total = nr_nodes * node_bytes_for_guest(options);
	pool->zones.nr_nodes = nr_nodes;
	for (unsigned node = 0; node < nr_nodes; node++) {
		/* Frames that do not divide evenly go to the last node. */
		uint64_t size = node + 1 < nr_nodes ? align_down(total / nr_nodes, PAGE_BYTES)
						    : total - start;

		if (options->nr_listed_nodes)
			size = options->node_bytes[node];
		if (size)
			pool->memory[pool->nr_memory++] = (struct pool_range){ start, size, node };
		start += size;
	}
}

int options_lay_out_pool(struct options *options, struct error *error)
{
	struct buddy_config *zones = &options->pool.zones;
	int ret = 0;

	if (options->topology)
		ret = topology_load(options->topology, &options->pool, error);
	else if (options->mirror_host)
		ret = host_nodes_mirror(&options->pool, total_bytes(options),
					node_bytes_for_guest(options), error);
	else
		lay_out_nodes(options);
	for (unsigned a = 0; a < zones->nr_nodes; a++) {
		for (unsigned b = 0; b < zones->nr_nodes; b++) {
			if (options->distances[a][b])
				zones->distance[a][b] = options->distances[a][b];
			else if (options->distances[b][a])
				zones->distance[a][b] = options->distances[b][a];
		}
	}
	return ret ? ret : check_distances(options, zones->nr_nodes, error);
}

int options_apply_settings(const struct options *options, struct pool *pool, struct error *error)
{
	int ret = 0;

	for (unsigned i = 0; !ret && i < options->nr_settings; i++) {
		const char *equals = strchr(options->settings[i], '=');
		char *name = must(strndup(options->settings[i], equals - options->settings[i]));

		ret = tunable_set(pool, name, equals + 1, error);
		free(name);
	}
	if (ret)
		error_prefix(error, "--set");
	return ret;
}
