/* The device tree that a guest is handed: the same machine that ACPI describes. */
#include <assert.h>
#include <libfdt.h>

#include "devices/uart.h"
#include "vmm/boot/loader.h"
#include "vmm/machine/cpuid.h"

#define IOAPIC_PHANDLE 1
#define RISING_EDGE 0 /* in the binding of the CE4100 I/O APIC */

/* libfdt fails only for lack of room, and DTB_BYTES holds the largest guest's tree. */
static void ok(int result)
{
	assert(result == 0);
}

static void begin_at(void *blob, const char *kind, uint64_t address)
{
	char name[48];

	snprintf(name, sizeof(name), "%s@%lx", kind, address);
	ok(fdt_begin_node(blob, name));
}

static void put_string(void *blob, const char *name, const char *value)
{
	ok(fdt_property(blob, name, value, (int)strlen(value) + 1));
}

static void put_pair(void *blob, const char *name, uint32_t first, uint32_t second)
{
	ok(fdt_property_u64(blob, name, (uint64_t)first << 32 | second));
}

static void put_range(void *blob, uint64_t address, uint64_t size)
{
	const fdt64_t cells[] = { cpu_to_fdt64(address), cpu_to_fdt64(size) };

	ok(fdt_property(blob, "reg", cells, sizeof(cells)));
}

static void put_cell_sizes(void *blob, uint32_t address_cells, uint32_t size_cells)
{
	ok(fdt_property_u32(blob, "#address-cells", address_cells));
	ok(fdt_property_u32(blob, "#size-cells", size_cells));
}

static void put_chosen(const struct loader *loader, const char *cmdline, void *blob)
{
	const struct guest_extent *initrd = &loader->initrd;

	ok(fdt_begin_node(blob, "chosen"));
	put_string(blob, "bootargs", cmdline);
	put_string(blob, "stdout-path", "/isa/serial@3f8");
	if (initrd->size_bytes) {
		ok(fdt_property_u64(blob, "linux,initrd-start", initrd->address));
		ok(fdt_property_u64(blob, "linux,initrd-end",
				    initrd->address + initrd->size_bytes));
	}
	ok(fdt_end_node(blob));
}

static void put_cpus(const struct loader *loader, void *blob)
{
	struct cpu_topology topology = cpu_topology(loader->config);

	ok(fdt_begin_node(blob, "cpus"));
	put_cell_sizes(blob, 1, 0);
	for (unsigned cpu = 0; cpu < loader->config->nr_cpus; cpu++) {
		begin_at(blob, "cpu", topology.apic_id[cpu]);
		put_string(blob, "device_type", "cpu");
		ok(fdt_property_u32(blob, "reg", topology.apic_id[cpu]));
		ok(fdt_property_u32(blob, "numa-node-id", loader->config->cpu_node[cpu]));
		ok(fdt_end_node(blob));
	}
	ok(fdt_end_node(blob));
}

static void put_memory(const struct loader *loader, void *blob)
{
	struct guest_extent extents[2];

	for (unsigned node = 0; node < MAX(guest_config(loader->guest)->nr_nodes, 1); node++) {
		for (unsigned i = 0; i < guest_node_extents(loader->guest, node, extents); i++) {
			begin_at(blob, "memory", extents[i].address);
			put_string(blob, "device_type", "memory");
			put_range(blob, extents[i].address, extents[i].size_bytes);
			ok(fdt_property_u32(blob, "numa-node-id", node));
			ok(fdt_end_node(blob));
		}
	}
}

static void put_distances(const struct loader *loader, void *blob)
{
	unsigned nr_nodes = guest_config(loader->guest)->nr_nodes, count = 0;
	fdt32_t matrix[3 * GUEST_MAX_NODES * GUEST_MAX_NODES];

	if (!nr_nodes)
		return;
	for (unsigned from = 0; from < nr_nodes; from++) {
		for (unsigned to = 0; to < nr_nodes; to++) {
			matrix[count++] = cpu_to_fdt32(from);
			matrix[count++] = cpu_to_fdt32(to);
			matrix[count++] = cpu_to_fdt32(loader_distance(loader, from, to));
		}
	}
	ok(fdt_begin_node(blob, "distance-map"));
	put_string(blob, "compatible", "numa-distance-map-v1");
	ok(fdt_property(blob, "distance-matrix", matrix, (int)(count * sizeof(matrix[0]))));
	ok(fdt_end_node(blob));
}

static void put_devices(const struct loader *loader, void *blob)
{
	begin_at(blob, "interrupt-controller", VM_IOAPIC_ADDRESS);
	put_string(blob, "compatible", "intel,ce4100-ioapic");
	put_range(blob, VM_IOAPIC_ADDRESS, PAGE_BYTES);
	ok(fdt_property(blob, "interrupt-controller", "", 0));
	ok(fdt_property_u32(blob, "#interrupt-cells", 2));
	ok(fdt_property_u32(blob, "#address-cells", 0));
	ok(fdt_property_u32(blob, "phandle", IOAPIC_PHANDLE));
	ok(fdt_end_node(blob));

	ok(fdt_begin_node(blob, "isa"));
	put_string(blob, "compatible", "isa");
	put_cell_sizes(blob, 1, 1);
	begin_at(blob, "serial", UART_PORT);
	put_string(blob, "compatible", "ns16550a");
	put_pair(blob, "reg", UART_PORT, UART_NR_PORTS);
	put_pair(blob, "interrupts", UART_IRQ, RISING_EDGE);
	ok(fdt_property_u32(blob, "clock-frequency", UART_CLOCK_HZ));
	ok(fdt_end_node(blob));
	ok(fdt_end_node(blob));

	for (unsigned i = 0; i < vm_nr_mmio_devices(loader->config); i++) {
		begin_at(blob, "virtio", VM_DEVICE_ADDRESS(i));
		put_string(blob, "compatible", "virtio,mmio");
		put_range(blob, VM_DEVICE_ADDRESS(i), VIRTIO_MMIO_BYTES);
		put_pair(blob, "interrupts", VM_DEVICE_IRQ(i), RISING_EDGE);
		ok(fdt_end_node(blob));
	}
}

size_t dtb_build(const struct loader *loader, const char *cmdline, void *blob)
{
	ok(fdt_create(blob, DTB_BYTES));
	ok(fdt_add_reservemap_entry(blob, loader->acpi.address, loader->acpi.size_bytes));
	ok(fdt_finish_reservemap(blob));
	ok(fdt_begin_node(blob, ""));
	put_string(blob, "compatible", "buddyvm,machine");
	put_string(blob, "model", "buddyvm");
	put_cell_sizes(blob, 2, 2);
	ok(fdt_property_u32(blob, "interrupt-parent", IOAPIC_PHANDLE));
	put_chosen(loader, cmdline, blob);
	put_cpus(loader, blob);
	put_memory(loader, blob);
	put_distances(loader, blob);
	put_devices(loader, blob);
	ok(fdt_end_node(blob));
	ok(fdt_finish(blob));
	return fdt_totalsize(blob);
}
