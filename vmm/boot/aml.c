#include "vmm/boot/aml.h"

#include <assert.h>

#include "devices/pci/bus.h"
#include "devices/power.h"
#include "devices/uart.h"
#include "vmm/machine/config.h"

#define OP_NAME "\x08"
#define OP_BYTE "\x0a"
#define OP_STRING "\x0d"
#define OP_SCOPE "\x10"
#define OP_BUFFER "\x11"
#define OP_PACKAGE "\x12"
#define OP_METHOD "\x14"
#define OP_DEVICE "\x5b\x82"
#define OP_NOTIFY "\x86"
#define OP_DWORD "\x0c"
#define OP_REGION "\x5b\x80"
#define OP_FIELD "\x5b\x81"
#define OP_LOCAL_0 "\x60"
#define OP_STORE "\x70"
#define OP_AND "\x7b"
#define OP_IF "\xa0"

/* For the power button, that it was pressed. */
#define DEVICE_EVENT 0x80

void put_zeros(struct writer *out, size_t size)
{
	assert(size <= out->size - out->used);
	out->used += size;
}

void put_bytes(struct writer *out, const void *data, size_t size)
{
	put_zeros(out, size);
	memcpy(out->bytes + out->used - size, data, size);
}

void put_number(struct writer *out, uint64_t value, size_t size)
{
	put_bytes(out, &value, size);
}

static void put_text(struct writer *out, const char *text)
{
	put_bytes(out, text, strlen(text));
}

static void put_byte_constant(struct writer *out, uint8_t value)
{
	put_text(out, OP_BYTE);
	put_number(out, value, 1);
}

/* Leaves two bytes for the length of what follows, which is enough for 4 KiB. */
static size_t open_package(struct writer *out, const char *opcode)
{
	put_text(out, opcode);
	put_zeros(out, 2);
	return out->used - 2;
}

static void close_package(struct writer *out, size_t start)
{
	size_t length = out->used - start;

	assert(length < BIT(12));
	out->bytes[start] = 0x40 | (length & 0x0f);
	out->bytes[start + 1] = length >> 4;
}

struct device {
	const char *name, *hardware_id;
	unsigned unit;
	uint16_t port, nr_ports;
	uint32_t address, irq;
	bool is_pci_bridge;
};

/* A range that a bridge passes on: its granularity, first, last, translation and length. */
static void put_window(struct writer *list, uint64_t start, uint64_t size, size_t width)
{
	put_zeros(list, width);
	put_number(list, start, width);
	put_number(list, start + size - 1, width);
	put_zeros(list, width);
	put_number(list, size, width);
}

static void put_resources(struct writer *out, const struct device *device)
{
	uint8_t bytes[64] = { 0 };
	struct writer list = { bytes, 0, sizeof(bytes) };

	if (device->nr_ports) {
		put_text(&list, "\x47\x01"); /* I/O, decoding 16 bits */
		put_number(&list, device->port, 2);
		put_number(&list, device->port, 2);
		put_number(&list, 1, 1);
		put_number(&list, device->nr_ports, 1);
	}
	if (device->address) {
		put_bytes(&list, "\x86\x09\x00\x01", 4); /* fixed memory, writable */
		put_number(&list, device->address, 4);
		put_number(&list, VIRTIO_MMIO_BYTES, 4);
	}
	if (device->irq) {
		put_bytes(&list, "\x89\x06\x00\x03\x01", 5); /* one interrupt, on a rising edge */
		put_number(&list, device->irq, 4);
	}
	if (device->is_pci_bridge) {
		put_bytes(&list, "\x88\x0d\x00\x02\x0c\x00", 6); /* bus numbers, fixed */
		put_window(&list, 0, 1, 2);
		put_bytes(&list, "\x87\x17\x00\x00\x0c\x01", 6); /* memory, fixed and writable */
		put_window(&list, PCI_WINDOW_ADDRESS, PCI_WINDOW_BYTES, 4);
	}
	if (!list.used)
		return;
	put_bytes(&list, "\x79\x00", 2);
	put_text(out, OP_NAME "_CRS");
	size_t buffer = open_package(out, OP_BUFFER);

	put_byte_constant(out, list.used);
	put_bytes(out, bytes, list.used);
	close_package(out, buffer);
}

static size_t open_device(struct writer *out, struct device device)
{
	size_t start = open_package(out, OP_DEVICE);

	put_text(out, device.name);
	put_text(out, OP_NAME "_HID" OP_STRING);
	put_bytes(out, device.hardware_id, strlen(device.hardware_id) + 1);
	put_text(out, OP_NAME "_UID");
	put_byte_constant(out, device.unit);
	put_resources(out, &device);
	return start;
}

static void put_device(struct writer *out, struct device device)
{
	close_package(out, open_device(out, device));
}

static void put_notice(struct writer *out, enum power_notice notice, const char *device)
{
	size_t branch = open_package(out, OP_IF);

	put_text(out, OP_AND OP_LOCAL_0);
	put_byte_constant(out, notice);
	put_zeros(out, 1); /* the result is stored nowhere */
	put_text(out, OP_NOTIFY);
	put_text(out, device);
	put_byte_constant(out, DEVICE_EVENT);
	close_package(out, branch);
}

/* The generic event device has one interrupt, and a port that says which devices it is for. */
static void put_events(struct writer *out)
{
	size_t events = open_device(out, (struct device){ .name = "GED_",
							  .hardware_id = "ACPI0013",
							  .irq = POWER_NOTICE_IRQ });

	put_text(out, OP_REGION "PORT\x01" OP_DWORD); /* in I/O space */
	put_number(out, POWER_NOTICE_PORT, 4);
	put_byte_constant(out, 1);

	size_t field = open_package(out, OP_FIELD);

	put_text(out, "PORT\x01NOTE\x08"); /* accessed as a byte; 8 bits */
	close_package(out, field);

	size_t method = open_package(out, OP_METHOD);

	put_text(out, "_EVT\x01" OP_STORE "NOTE" OP_LOCAL_0);
	put_notice(out, NOTICE_BUTTON, "PWRB");
	put_notice(out, NOTICE_GENERATION, "VGEN");
	close_package(out, method);
	close_package(out, events);
}

static void put_generation_id(struct writer *out, uint32_t address)
{
	static const char compatible_id[] = "VM_Gen_Counter";
	size_t device =
		open_device(out, (struct device){ .name = "VGEN", .hardware_id = "VMGENCTR" });

	put_text(out, OP_NAME "_CID" OP_STRING);
	put_bytes(out, compatible_id, sizeof(compatible_id));
	put_text(out, OP_NAME "ADDR");

	size_t halves = open_package(out, OP_PACKAGE);

	put_number(out, 2, 1);
	put_text(out, OP_DWORD);
	put_number(out, address, 4);
	put_byte_constant(out, 0);
	close_package(out, halves);
	close_package(out, device);
}

void aml_describe_devices(struct writer *out, unsigned nr_mmio_devices, bool has_pci,
			  uint32_t generation_address)
{
	size_t scope = open_package(out, OP_SCOPE);

	put_text(out, "\\_SB_");
	put_device(out, (struct device){ .name = "COM1",
					 .hardware_id = "PNP0501",
					 .port = UART_PORT,
					 .nr_ports = UART_NR_PORTS,
					 .irq = UART_IRQ });
	put_device(out, (struct device){ .name = "PANI",
					 .hardware_id = "QEMU0001",
					 .port = POWER_PANIC_PORT,
					 .nr_ports = 1 });
	put_device(out, (struct device){ .name = "PWRB", .hardware_id = "PNP0C0C" });
	put_generation_id(out, generation_address);
	put_events(out);
	if (has_pci)
		put_device(out, (struct device){ .name = "PCI0",
						 .hardware_id = "PNP0A03",
						 .port = PCI_CONFIG_PORT,
						 .nr_ports = PCI_NR_CONFIG_PORTS,
						 .is_pci_bridge = true });
	for (unsigned i = 0; i < nr_mmio_devices; i++) {
		const char name[] = { 'V', 'R', (char)('0' + i / 10), (char)('0' + i % 10), 0 };

		put_device(out, (struct device){ .name = name,
						 .hardware_id = "LNRO0005",
						 .unit = i,
						 .address = VM_DEVICE_ADDRESS(i),
						 .irq = VM_DEVICE_IRQ(i) });
	}
	close_package(out, scope);

	put_text(out, OP_NAME "_S5_");
	size_t sleep_types = open_package(out, OP_PACKAGE);

	put_number(out, 2, 1);
	put_byte_constant(out, POWER_SLEEP_TYPE_OFF);
	put_byte_constant(out, 0);
	close_package(out, sleep_types);
}
