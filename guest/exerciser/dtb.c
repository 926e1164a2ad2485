#include "guest/exerciser/dtb.h"

#include <libfdt.h>

#include "guest/exerciser/command.h"
#include "guest/exerciser/lib.h"
#include "guest/exerciser/reply.h"

static const void *blob;

void dtb_announce(const char *address)
{
	uint64_t value;

	if (scan_number(address, &value) && value < (uint64_t)work_base)
		blob = physical_to_pointer(value);
}

/* Reads a number of `count` cells, starting at cell `first` of a property. */
static bool read_cells(int node, const char *name, int first, int count, uint64_t *value)
{
	int size_bytes;
	const fdt32_t *cells = fdt_getprop(blob, node, name, &size_bytes);

	if (!cells || count < 1 || count > 2 || first + count > size_bytes / (int)sizeof(*cells))
		return false;
	*value = 0;
	for (int i = first; i < first + count; i++)
		*value = *value << 32 | fdt32_ld(&cells[i]);
	return true;
}

static bool read_address(int node, uint64_t *address)
{
	return read_cells(node, "reg", 0, fdt_address_cells(blob, fdt_parent_offset(blob, node)),
			  address);
}

static bool read_size(int node, uint64_t *size_bytes)
{
	int parent = fdt_parent_offset(blob, node);

	return read_cells(node, "reg", fdt_address_cells(blob, parent),
			  fdt_size_cells(blob, parent), size_bytes);
}

static int next_of_type(int node, const char *type)
{
	return fdt_node_offset_by_prop_value(blob, node, "device_type", type, strlen(type) + 1);
}

static bool add_memory(void)
{
	uint64_t total_bytes = 0, index = 0, address, size_bytes, numa_node;

	for (int node = -1; (node = next_of_type(node, "memory")) >= 0;) {
		if (!read_address(node, &address) || !read_size(node, &size_bytes) ||
		    !read_cells(node, "numa-node-id", 0, 1, &numa_node))
			return false;
		reply_add_indexed("memory", index++, address);
		reply_text("+");
		reply_number(size_bytes);
		reply_text(":");
		reply_number(numa_node);
		total_bytes += size_bytes;
	}
	reply_add("total", total_bytes);
	return true;
}

static bool add_cpus(void)
{
	uint64_t apic_id, numa_node;
	unsigned cpu = 0;

	for (int node = -1; (node = next_of_type(node, "cpu")) >= 0;) {
		if (!read_address(node, &apic_id) ||
		    !read_cells(node, "numa-node-id", 0, 1, &numa_node))
			return false;
		reply_add_indexed("cpu", cpu++, numa_node);
	}
	return true;
}

static bool add_distances(void)
{
	int node = fdt_node_offset_by_compatible(blob, -1, "numa-distance-map-v1");
	uint64_t from, to, distance;

	for (int cell = 0; node >= 0 && read_cells(node, "distance-matrix", cell, 1, &from);
	     cell += 3) {
		if (!read_cells(node, "distance-matrix", cell + 1, 1, &to) ||
		    !read_cells(node, "distance-matrix", cell + 2, 1, &distance))
			return false;
		reply_text(" distance");
		reply_number(from);
		reply_text("-");
		reply_number(to);
		reply_text("=");
		reply_number(distance);
	}
	return true;
}

static bool add_devices(void)
{
	uint64_t index = 0, address, irq;

	for (int node = -1;
	     (node = fdt_node_offset_by_compatible(blob, node, "virtio,mmio")) >= 0;) {
		if (!read_address(node, &address) || !read_cells(node, "interrupts", 0, 1, &irq))
			return false;
		reply_add_indexed("virtio", index++, address);
		reply_text(":");
		reply_number(irq);
	}
	return true;
}

const char *command_dtb(const struct arguments *arguments __attribute__((unused)))
{
	if (!blob)
		return "no device tree";

	int ret = fdt_check_full(blob, work_base - (const char *)blob);

	if (ret)
		return fdt_strerror(ret);
	if (!add_memory())
		return "bad memory node";
	if (!add_cpus())
		return "bad cpu node";
	if (!add_distances())
		return "bad distance map";
	return add_devices() ? NULL : "bad virtio node";
}
