/*
 * The PCI bus, MSI-X and virtio-pci, under two entropy devices. The input is steps, each a byte
 * and: for a port, offset:1 size:1 value:4; for the window, offset:2 size:1 value:8; for memory,
 * address:2 value:8.
 */
#include "devices/virtio/pci.h"

#include "tests/fuzz/driver.h"

#define MAX_STEPS 256
#define NR_DEVICES 2

enum {
	WRITE_PORT,
	READ_PORT,
	WRITE_WINDOW,
	READ_WINDOW,
	POKE,
	WORK,
	NR_KINDS
};

struct function {
	struct virtio_pci pci;
	uint64_t doorbell_address;
};

static void send_msi(void *context, uint64_t address, uint32_t data)
{
	const struct function *function = context;

	(void)address, (void)data;
	assert(function->pci.msix.control == PCI_MSIX_FLAGS_ENABLE);
}

/* A doorbell outside the window could hide RAM or another device. */
static void move_doorbell(void *context, int doorbell, uint64_t from, uint64_t to)
{
	struct function *function = context;

	(void)doorbell;
	assert(from == function->doorbell_address);
	assert(!to || to - PCI_WINDOW_ADDRESS < PCI_WINDOW_BYTES);
	function->doorbell_address = to;
}

static void access_bus(const struct bus *bus, uint64_t address, size_t max_size, bool is_write,
		       struct input *input)
{
	unsigned size = (take(input, 1) + max_size - 1) % max_size + 1;
	uint64_t value = take(input, max_size);

	bus_access(bus, address, &value, size, is_write);
}

void fuzz(struct input *input)
{
	static const struct virtio_pci_ops ops = { send_msi, move_doorbell };
	struct guest_config config = guest_config_of(SMALL_GUEST_PAGES);
	struct guest *guest = guest_begin(&config);
	struct function functions[NR_DEVICES] = { 0 };
	struct bus ports = { 0 }, mmio = { 0 };
	struct pci_bus bus = { 0 };
	struct pollfd wake;

	pci_bus_init(&bus, &ports, &mmio);
	for (struct function *each = functions; each < functions + NR_DEVICES; each++) {
		virtio_pci_init(&each->pci, virtio_rng_create(guest), &ops, each);
		pci_bus_add(&bus, &each->pci.function);
	}
	for (unsigned count = 0; count < MAX_STEPS && input->size; count++) {
		unsigned kind = take(input, 1) % NR_KINDS;

		if (kind <= READ_PORT) {
			access_bus(&ports, PCI_CONFIG_PORT + take(input, 1) % PCI_NR_CONFIG_PORTS,
				   4, kind == WRITE_PORT, input);
		} else if (kind <= READ_WINDOW) {
			access_bus(&mmio, PCI_WINDOW_ADDRESS + take(input, 2), 8,
				   kind == WRITE_WINDOW, input);
		} else if (kind == POKE) {
			void *to = guest_span(guest, take(input, 2), sizeof(uint64_t));

			memcpy(to, &(uint64_t){ take(input, 8) }, sizeof(uint64_t));
		} else {
			for (unsigned i = 0; i < NR_DEVICES; i++)
				virtio_work(functions[i].pci.device, &wake);
		}
	}
	for (unsigned i = 0; i < NR_DEVICES; i++)
		virtio_destroy(functions[i].pci.device);
	guest_end(guest);
}
