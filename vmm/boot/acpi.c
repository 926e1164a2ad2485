/* ACPI tables for a hardware-reduced machine. They describe no PIC, PIT, RTC or keyboard. */
#include "devices/power.h"
#include "vmm/boot/aml.h"
#include "vmm/boot/loader.h"
#include "vmm/machine/cpuid.h"

#define OEM_ID "BUDDY "
#define HEADER_LENGTH_OFFSET 4
#define HEADER_CHECKSUM_OFFSET 9
#define RSDP_V1_BYTES 20
#define RSDP_V1_CHECKSUM_OFFSET 8
#define RSDP_CHECKSUM_OFFSET 32

#define FADT_BYTES 276
#define FADT_BOOT_FLAGS_OFFSET 109
#define FADT_DSDT_OFFSET 140
#define FADT_SLEEP_CONTROL_OFFSET 244
#define FADT_NO_VGA BIT(2)
#define FADT_NO_RTC BIT(5)
#define FADT_BUTTONS_ARE_DEVICES (BIT(4) | BIT(5))
#define FADT_HAS_RESET BIT(10)
#define FADT_HARDWARE_REDUCED BIT(20)

#define ENABLED 1

static void set_checksum(uint8_t *bytes, size_t size, size_t offset)
{
	uint8_t sum = 0;

	for (size_t i = 0; i < size; i++)
		sum += bytes[i];
	bytes[offset] = -sum;
}

static void skip_to(struct writer *out, size_t offset)
{
	put_zeros(out, offset - out->used);
}

static size_t open_table(struct writer *out, const char *signature, uint8_t revision)
{
	size_t start = align_up(out->used, 16);

	skip_to(out, start);
	put_bytes(out, signature, 4);
	put_zeros(out, 4); /* close_table() sets this length, and the checksum after the revision */
	put_number(out, revision, 1);
	put_zeros(out, 1);
	/* The OEM, its name for the table and a revision; then the creator and a revision. */
	put_bytes(out, OEM_ID "BUDDYVM ", 14);
	put_number(out, 1, 4);
	put_bytes(out, "BDVM", 4);
	put_number(out, 1, 4);
	return start;
}

/* Returns the table's address in the guest. */
static uint64_t close_table(const struct loader *loader, struct writer *out, size_t start)
{
	uint32_t length = out->used - start;

	memcpy(out->bytes + start + HEADER_LENGTH_OFFSET, &length, sizeof(length));
	set_checksum(out->bytes + start, length, HEADER_CHECKSUM_OFFSET);
	return loader->acpi.address + start;
}

static void put_port_register(struct writer *out, uint16_t port)
{
	put_bytes(out, "\x01\x08\x00\x01", 4); /* in I/O space, 8 bits, accessed as a byte */
	put_number(out, port, 8);
}

static uint64_t put_dsdt(const struct loader *loader, struct writer *out)
{
	size_t start = open_table(out, "DSDT", 2);

	aml_describe_devices(out, vm_nr_mmio_devices(loader->config),
			     loader->config->transport == TRANSPORT_PCI,
			     loader->acpi.address + ACPI_GENERATION_OFFSET);
	return close_table(loader, out, start);
}

static uint64_t put_fadt(const struct loader *loader, struct writer *out, uint64_t dsdt)
{
	size_t start = open_table(out, "FACP", 6);

	skip_to(out, start + FADT_BOOT_FLAGS_OFFSET);
	put_number(out, FADT_NO_VGA | FADT_NO_RTC, 2);
	put_zeros(out, 1);
	put_number(out, FADT_BUTTONS_ARE_DEVICES | FADT_HAS_RESET | FADT_HARDWARE_REDUCED, 4);
	put_port_register(out, POWER_RESET_PORT);
	put_number(out, POWER_RESET_VALUE, 1);
	skip_to(out, start + FADT_DSDT_OFFSET);
	put_number(out, dsdt, 8);
	skip_to(out, start + FADT_SLEEP_CONTROL_OFFSET);
	put_port_register(out, POWER_SLEEP_PORT); /* control */
	put_port_register(out, POWER_SLEEP_PORT); /* status */
	skip_to(out, start + FADT_BYTES);
	return close_table(loader, out, start);
}

static uint64_t put_madt(const struct loader *loader, struct writer *out)
{
	struct cpu_topology topology = cpu_topology(loader->config);
	size_t start = open_table(out, "APIC", 5);

	put_number(out, VM_LAPIC_ADDRESS, 4);
	put_zeros(out, 4);
	for (unsigned cpu = 0; cpu < loader->config->nr_cpus; cpu++) {
		put_bytes(out, "\x00\x08", 2); /* a local APIC */
		put_number(out, cpu, 1);       /* ACPI's ID of the processor */
		put_number(out, topology.apic_id[cpu], 1);
		put_number(out, ENABLED, 4);
	}
	put_bytes(out, "\x01\x0c\x00\x00", 4); /* I/O APIC 0 */
	put_number(out, VM_IOAPIC_ADDRESS, 4);
	put_zeros(out, 4);
	return close_table(loader, out, start);
}

static void put_cpu_affinity(struct writer *out, unsigned node, unsigned apic_id)
{
	put_bytes(out, "\x00\x10", 2); /* the entry's type and length */
	put_number(out, node, 1);
	put_number(out, apic_id, 1);
	put_number(out, ENABLED, 4);
	put_zeros(out, 8);
}

static void put_memory_affinity(struct writer *out, unsigned node, struct guest_extent extent)
{
	put_bytes(out, "\x01\x28", 2); /* the entry's type and length */
	put_number(out, node, 4);
	put_zeros(out, 2);
	put_number(out, extent.address, 8);
	put_number(out, extent.size_bytes, 8);
	put_zeros(out, 4);
	put_number(out, ENABLED, 4);
	put_zeros(out, 8);
}

static uint64_t put_srat(const struct loader *loader, struct writer *out)
{
	struct cpu_topology topology = cpu_topology(loader->config);
	size_t start = open_table(out, "SRAT", 3);
	struct guest_extent extents[2];

	put_number(out, 1, 4);
	put_zeros(out, 8);
	/* Linux numbers nodes in the order in which it first meets them here. */
	for (unsigned node = 0; node < guest_config(loader->guest)->nr_nodes; node++)
		for (unsigned cpu = 0; cpu < loader->config->nr_cpus; cpu++)
			if (loader->config->cpu_node[cpu] == node)
				put_cpu_affinity(out, node, topology.apic_id[cpu]);
	for (unsigned node = 0; node < guest_config(loader->guest)->nr_nodes; node++)
		for (unsigned i = 0; i < guest_node_extents(loader->guest, node, extents); i++)
			put_memory_affinity(out, node, extents[i]);
	return close_table(loader, out, start);
}

static uint64_t put_slit(const struct loader *loader, struct writer *out)
{
	unsigned nr_nodes = guest_config(loader->guest)->nr_nodes;
	size_t start = open_table(out, "SLIT", 1);

	put_number(out, nr_nodes, 8);
	for (unsigned from = 0; from < nr_nodes; from++)
		for (unsigned to = 0; to < nr_nodes; to++)
			put_number(out, loader_distance(loader, from, to), 1);
	return close_table(loader, out, start);
}

static void put_rsdp(uint8_t *tables, uint64_t xsdt)
{
	struct writer out = { tables, 0, ACPI_RSDP_BYTES };

	put_bytes(&out, "RSD PTR \0" OEM_ID "\x02", 16);
	put_zeros(&out, 4);
	put_number(&out, ACPI_RSDP_BYTES, 4);
	put_number(&out, xsdt, 8);
	set_checksum(tables, RSDP_V1_BYTES, RSDP_V1_CHECKSUM_OFFSET);
	set_checksum(tables, ACPI_RSDP_BYTES, RSDP_CHECKSUM_OFFSET);
}

void acpi_build(const struct loader *loader, uint8_t *tables)
{
	struct writer out = { tables, ACPI_RSDP_BYTES, ACPI_GENERATION_OFFSET };
	uint64_t addresses[4];
	size_t count = 0;

	addresses[count++] = put_fadt(loader, &out, put_dsdt(loader, &out));
	addresses[count++] = put_madt(loader, &out);
	if (guest_config(loader->guest)->nr_nodes) {
		addresses[count++] = put_srat(loader, &out);
		addresses[count++] = put_slit(loader, &out);
	}

	size_t xsdt = open_table(&out, "XSDT", 1);

	put_bytes(&out, addresses, count * sizeof(addresses[0]));
	put_rsdp(tables, close_table(loader, &out, xsdt));
}
