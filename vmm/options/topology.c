#include "vmm/options/topology.h"

#include <fcntl.h>
#include <libfdt.h>
#include <unistd.h>

#include "base/file.h"

#define MAX_BLOB_BYTES (16 * MIB)
#define ADDRESS_LIMIT (BUDDY_MAX_PFN * PAGE_BYTES)

struct tree {
	const void *blob;
	struct pool_config *config;
	struct error *error;
};

/* The addresses and sizes of a "reg", in the cells that the node's parent declares. */
struct cells {
	const fdt32_t *next, *end;
	int address_cells, size_cells;
};

static const char *name_of(const struct tree *tree, int node)
{
	const char *name = fdt_get_name(tree->blob, node, NULL);

	return name ? name : "?";
}

static bool has_string(const struct tree *tree, int node, const char *property, const char *value)
{
	return fdt_stringlist_search(tree->blob, node, property, value) >= 0;
}

static bool is_enabled(const struct tree *tree, int node)
{
	return !fdt_getprop(tree->blob, node, "status", NULL) ||
	       has_string(tree, node, "status", "okay") || has_string(tree, node, "status", "ok");
}

static uint64_t take_number(struct cells *cells, int count)
{
	uint64_t value = 0;

	while (count--)
		value = value << 32 | fdt32_ld(cells->next++);
	return value;
}

/* A property that is missing has no cells. Without addresses, it holds sizes alone. */
static int open_cells(const struct tree *tree, int parent, int node, const char *property,
		      bool addresses, struct cells *cells)
{
	int length;

	cells->next = cells->end = fdt_getprop(tree->blob, node, property, &length);
	cells->address_cells = fdt_address_cells(tree->blob, parent);
	cells->size_cells = fdt_size_cells(tree->blob, parent);
	if (!cells->next)
		return 0;
	if (cells->address_cells < 1 || cells->address_cells > 2 || cells->size_cells < 1 ||
	    cells->size_cells > 2)
		return fail(tree->error, EINVAL,
			    "#address-cells and #size-cells above %s must be 1 or 2",
			    name_of(tree, node));
	if (length %
	    (((addresses ? cells->address_cells : 0) + cells->size_cells) * sizeof(fdt32_t)))
		return fail(tree->error, EINVAL,
			    "the %s of %s does not fit %d address and %d size cells", property,
			    name_of(tree, node), cells->address_cells, cells->size_cells);
	cells->end += length / sizeof(fdt32_t);
	return 0;
}

static int add_range(const struct tree *tree, bool reserved, struct pool_range range)
{
	struct pool_config *config = tree->config;
	unsigned *count = reserved ? &config->nr_reserved : &config->nr_memory;

	if (!range.size_bytes || (reserved && range.start >= ADDRESS_LIMIT))
		return 0;
	if (reserved)
		range.size_bytes = MIN(range.size_bytes, ADDRESS_LIMIT - range.start);
	if (range.start >= ADDRESS_LIMIT || range.size_bytes > ADDRESS_LIMIT - range.start)
		return fail(tree->error, EINVAL, "the memory at %#lx ends above the limit of %s",
			    range.start, SIZE_TEXT(ADDRESS_LIMIT));
	if (*count == POOL_MAX_RANGES)
		return fail(tree->error, EINVAL, "it has more than %d ranges", POOL_MAX_RANGES);
	(reserved ? config->reserved : config->memory)[(*count)++] = range;
	return 0;
}

static int add_ranges(const struct tree *tree, int parent, int node, bool reserved,
		      unsigned pool_node)
{
	struct cells cells;
	int ret = open_cells(tree, parent, node, "reg", true, &cells);

	while (!ret && cells.next != cells.end) {
		uint64_t start = take_number(&cells, cells.address_cells);

		ret = add_range(tree, reserved,
				(struct pool_range){ start, take_number(&cells, cells.size_cells),
						     pool_node });
	}
	return ret;
}

static int note_node(const struct tree *tree, uint32_t id)
{
	if (id >= BUDDY_MAX_NODES)
		return fail(tree->error, EINVAL, "it names node %u, and a pool has at most %d", id,
			    BUDDY_MAX_NODES);
	tree->config->zones.nr_nodes = MAX(tree->config->zones.nr_nodes, id + 1);
	return 0;
}

static int read_node_id(const struct tree *tree, int node, uint32_t *id)
{
	int length;
	const fdt32_t *cell = fdt_getprop(tree->blob, node, "numa-node-id", &length);

	if (cell && length != sizeof(*cell))
		return fail(tree->error, EINVAL, "the numa-node-id of %s is not one cell",
			    name_of(tree, node));
	*id = cell ? fdt32_ld(cell) : 0;
	return note_node(tree, *id);
}

static int read_memory(const struct tree *tree)
{
	int node, ret = 0, cpus = fdt_path_offset(tree->blob, "/cpus");
	uint32_t id;

	fdt_for_each_subnode(node, tree->blob, 0) {
		if (ret || !has_string(tree, node, "device_type", "memory") ||
		    !is_enabled(tree, node))
			continue;
		ret = read_node_id(tree, node, &id);
		if (!ret)
			ret = add_ranges(tree, 0, node, false, id);
	}
	/* A node may have CPUs and no memory. */
	for (node = cpus < 0 ? cpus : fdt_first_subnode(tree->blob, cpus); !ret && node >= 0;
	     node = fdt_next_subnode(tree->blob, node))
		ret = read_node_id(tree, node, &id);
	if (!ret && !tree->config->nr_memory)
		return fail(tree->error, EINVAL,
			    "it has no memory: no node with device_type = \"memory\" and a reg");
	return ret;
}

/* One with only a size goes as high as it fits, within its first alloc-range if it has any. */
static int place_reservation(const struct tree *tree, int parent, int node)
{
	const struct pool_config *config = tree->config;
	struct cells size, alignment, window;
	uint64_t low = 0, high = ADDRESS_LIMIT, start = 0;

	if (open_cells(tree, parent, node, "size", false, &size) ||
	    open_cells(tree, parent, node, "alignment", false, &alignment) ||
	    open_cells(tree, parent, node, "alloc-ranges", true, &window))
		return -EINVAL;
	if (size.next == size.end)
		return 0;
	if (window.next != window.end) {
		low = take_number(&window, window.address_cells);
		high = low + take_number(&window, window.size_cells);
	}

	uint64_t bytes = take_number(&size, size.size_cells);
	uint64_t align =
		alignment.next != alignment.end ? take_number(&alignment, alignment.size_cells) : 0;
	struct buddy_ranges *ranges = must(buddy_ranges_create());

	for (unsigned i = 0; i < config->nr_memory; i++)
		buddy_ranges_add(ranges, config->memory[i].start, config->memory[i].size_bytes, 0);
	for (unsigned i = 0; i < config->nr_reserved; i++)
		buddy_ranges_reserve(ranges, config->reserved[i].start,
				     config->reserved[i].size_bytes);
	int ret = buddy_ranges_alloc(ranges, bytes, MAX(align, PAGE_BYTES), high, &start);

	buddy_ranges_destroy(ranges);
	if (ret || start < low)
		return fail(tree->error, EINVAL, "there is no room for the reservation %s",
			    name_of(tree, node));
	return add_range(tree, true, (struct pool_range){ start, bytes, 0 });
}

static int read_reservations(const struct tree *tree)
{
	int node, ret = 0, parent = fdt_path_offset(tree->blob, "/reserved-memory");
	int nr_entries = fdt_num_mem_rsv(tree->blob);
	struct pool_range range = { 0 };

	for (int i = 0; !ret && i < nr_entries; i++)
		if (!fdt_get_mem_rsv(tree->blob, i, &range.start, &range.size_bytes))
			ret = add_range(tree, true, range);
	if (parent < 0)
		return ret;
	fdt_for_each_subnode(node, tree->blob, parent)
		if (!ret && is_enabled(tree, node))
			ret = add_ranges(tree, parent, node, true, 0);
	fdt_for_each_subnode(node, tree->blob, parent)
		if (!ret && is_enabled(tree, node) && !fdt_getprop(tree->blob, node, "reg", NULL))
			ret = place_reservation(tree, parent, node);
	return ret;
}

static int read_distances(const struct tree *tree)
{
	int length = 0;
	int node = fdt_node_offset_by_compatible(tree->blob, -1, "numa-distance-map-v1");
	const fdt32_t *cell =
		node < 0 ? NULL : fdt_getprop(tree->blob, node, "distance-matrix", &length);
	struct buddy_config *zones = &tree->config->zones;

	if (node >= 0 && (!cell || length % (3 * sizeof(*cell))))
		return fail(tree->error, EINVAL,
			    "its distance-matrix is not a list of <from to distance>");
	for (; length > 0; length -= 3 * sizeof(*cell), cell += 3) {
		uint32_t from = fdt32_ld(cell), to = fdt32_ld(cell + 1);
		uint32_t distance = fdt32_ld(cell + 2);

		if (note_node(tree, from) || note_node(tree, to))
			return -EINVAL;
		if (from == to ? distance != 10 : distance < 10 || distance > UINT8_MAX)
			return fail(tree->error, EINVAL,
				    "the distance %u-%u is %u; "
				    "it must be 10 within a node, and 10 to 255 otherwise",
				    from, to, distance);
		zones->distance[from][to] = distance;
		if (!zones->distance[to][from])
			zones->distance[to][from] = distance;
	}
	return 0;
}

static int check_blob(const void *blob, size_t size, struct error *error)
{
	if (!size)
		return fail(error, EINVAL, "the file is empty; give a device-tree blob");
	if (size < sizeof(fdt32_t) || fdt32_ld(blob) != FDT_MAGIC) {
		if (memmem(blob, size, "/dts-v1/", 8) ||
		    (!memchr(blob, 0, size) && memchr(blob, '{', size)))
			return fail(error, EINVAL,
				    "it is device-tree source text; "
				    "compile it with 'dtc -O dtb -o FILE.dtb'");
		return fail(error, EINVAL,
			    "it is not a device-tree blob: the magic number is wrong");
	}
	if (size < sizeof(struct fdt_header) || fdt_totalsize(blob) > size)
		return fail(error, EINVAL, "the device-tree blob is truncated at %zu bytes", size);
	/* libfdt's own check is not safe on the layout of the versions before this. */
	if (fdt_version(blob) < FDT_LAST_SUPPORTED_VERSION - 1)
		return fail(error, EINVAL,
			    "the device-tree blob is damaged, or of a version before 16");

	int ret = fdt_check_full(blob, size);

	return ret ? fail(error, EINVAL, "the device-tree blob is damaged (%s)", fdt_strerror(ret))
		   : 0;
}

int topology_parse(const void *blob, size_t size, struct pool_config *config, struct error *error)
{
	const struct tree tree = { blob, config, error };
	int ret = check_blob(blob, size, error);

	if (!ret)
		ret = read_memory(&tree);
	if (!ret)
		ret = read_reservations(&tree);
	return ret ? ret : read_distances(&tree);
}

int topology_load(const char *path, struct pool_config *config, struct error *error)
{
	struct file file;
	int ret = file_open(&file, path, O_RDONLY, error);

	if (ret)
		return ret;

	size_t size = MIN(file.size_bytes, MAX_BLOB_BYTES);
	void *blob = must(malloc(size + 1));

	if (read_at(file.fd, blob, size, 0))
		ret = fail(error, EIO, "the file cannot be read");
	else
		ret = topology_parse(blob, size, config, error);
	if (ret)
		error_prefix(error, path);
	free(blob);
	close(file.fd);
	return ret;
}
