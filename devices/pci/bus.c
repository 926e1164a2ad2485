#include "devices/pci/bus.h"

#define DATA_PORT_OFFSET 4
#define ADDRESS_ENABLED 0x80000000u
#define ADDRESS_BUS_AND_FUNCTION 0x00ff0700u
#define CLASS_HOST_BRIDGE 0x060000
/* Red Hat's generic host bridge, for which no system has a quirk or wants a driver. */
#define BRIDGE_VENDOR 0x1b36
#define BRIDGE_DEVICE 0x0008

uint32_t pci_config_get(const struct pci_function *function, unsigned offset, unsigned size)
{
	uint32_t value = 0;

	memcpy(&value, function->config + offset, size);
	return value;
}

void pci_config_set(struct pci_function *function, unsigned offset, unsigned size, uint32_t value)
{
	memcpy(function->config + offset, &value, size);
}

void pci_config_allow(struct pci_function *function, unsigned offset, unsigned size, uint32_t mask)
{
	memcpy(function->writable + offset, &mask, size);
}

void pci_function_init(struct pci_function *function, uint16_t vendor, uint16_t device,
		       uint32_t class)
{
	pci_config_set(function, PCI_VENDOR_ID, 2, vendor);
	pci_config_set(function, PCI_DEVICE_ID, 2, device);
	pci_config_set(function, PCI_CLASS_REVISION, 4, class << 8 | 1);
	pci_config_allow(function, PCI_COMMAND, 2,
			 PCI_COMMAND_MEMORY | PCI_COMMAND_MASTER | PCI_COMMAND_INTX_DISABLE);
	function->config_end = PCI_STD_HEADER_SIZEOF;
}

unsigned pci_add_capability(struct pci_function *function, const void *capability, size_t size)
{
	unsigned offset = function->config_end;

	assert(offset + size <= sizeof(function->config));
	memcpy(function->config + offset, capability, size);
	function->config[offset + PCI_CAP_LIST_NEXT] = function->config[PCI_CAPABILITY_LIST];
	function->config[PCI_CAPABILITY_LIST] = offset;
	function->config[PCI_STATUS] |= PCI_STATUS_CAP_LIST;
	function->config_end = align_up(offset + size, 4);
	return offset;
}

static void place_bar(struct pci_function *function)
{
	uint64_t from = function->bar_address, to = pci_config_get(function, PCI_BASE_ADDRESS_0, 4);

	if (!(function->config[PCI_COMMAND] & PCI_COMMAND_MEMORY) ||
	    to - PCI_WINDOW_ADDRESS >= PCI_WINDOW_BYTES)
		to = 0;
	function->bar_address = to;
	if (from != to)
		function->ops->bar_moved(function, from, to);
}

static void write_byte(struct pci_function *function, unsigned offset, uint8_t value)
{
	function->config[offset] ^= (function->config[offset] ^ value) & function->writable[offset];
}

void pci_function_transfer(struct pci_function *function, struct codec *codec)
{
	for (unsigned i = 0; i < sizeof(function->config); i++)
		write_byte(function, i, codec_value(codec, function->config[i], 1, UINT8_MAX));
	place_bar(function);
}

/* For an access to the data ports: the function that is addressed, if any, and where in it. */
static struct pci_function *addressed(struct pci_bus *bus, uint64_t port, unsigned size,
				      unsigned *offset)
{
	uint32_t address = bus->config_address;

	if (port < DATA_PORT_OFFSET || port + size > PCI_NR_CONFIG_PORTS ||
	    !(address & ADDRESS_ENABLED) || (address & ADDRESS_BUS_AND_FUNCTION))
		return NULL;
	*offset = (address & 0xfc) + port - DATA_PORT_OFFSET;
	return bus->functions[(address >> 11) % PCI_MAX_DEVICES];
}

static uint64_t config_read(void *context, uint64_t port, unsigned size)
{
	struct pci_bus *bus = context;
	uint64_t value = UINT64_MAX;
	unsigned offset;

	pthread_mutex_lock(&bus->config_lock);
	struct pci_function *function = addressed(bus, port, size, &offset);

	if (!port && size == sizeof(bus->config_address))
		value = bus->config_address;
	if (function && function->ops)
		function->ops->before_config_read(function, offset);
	if (function)
		value = pci_config_get(function, offset, size);
	pthread_mutex_unlock(&bus->config_lock);
	return value;
}

static void config_write(void *context, uint64_t port, unsigned size, uint64_t value)
{
	struct pci_bus *bus = context;
	unsigned offset;

	pthread_mutex_lock(&bus->config_lock);
	struct pci_function *function = addressed(bus, port, size, &offset);

	if (!port && size == sizeof(bus->config_address))
		bus->config_address = value;
	if (function && function->ops) {
		for (unsigned i = offset; i < offset + size; i++, value >>= 8)
			write_byte(function, i, value);
		place_bar(function);
		function->ops->after_config_write(function, offset);
	}
	pthread_mutex_unlock(&bus->config_lock);
}

/* Makes *offset, which is in the window, one in the BAR. */
static struct pci_function *decode(const struct pci_bus *bus, uint64_t *offset)
{
	uint64_t bar_address = align_down(PCI_WINDOW_ADDRESS + *offset, PCI_BAR_BYTES);

	*offset %= PCI_BAR_BYTES;
	for (unsigned i = 0; i < bus->nr_functions; i++)
		if (bus->functions[i]->bar_address == bar_address)
			return bus->functions[i];
	return NULL;
}

static uint64_t window_read(void *bus, uint64_t offset, unsigned size)
{
	struct pci_function *function = decode(bus, &offset);

	return function ? function->ops->bar.read(function, offset, size) : UINT64_MAX;
}

static void window_write(void *bus, uint64_t offset, unsigned size, uint64_t value)
{
	struct pci_function *function = decode(bus, &offset);

	if (function)
		function->ops->bar.write(function, offset, size, value);
}

void pci_bus_init(struct pci_bus *bus, struct bus *ports, struct bus *mmio)
{
	static const struct bus_ops config_ops = { config_read, config_write };
	static const struct bus_ops window_ops = { window_read, window_write };

	pci_function_init(&bus->bridge, BRIDGE_VENDOR, BRIDGE_DEVICE, CLASS_HOST_BRIDGE);
	bus->functions[bus->nr_functions++] = &bus->bridge;
	bus_add(ports, PCI_CONFIG_PORT, PCI_NR_CONFIG_PORTS, &config_ops, bus);
	bus_add(mmio, PCI_WINDOW_ADDRESS, PCI_WINDOW_BYTES, &window_ops, bus);
}

void pci_bus_add(struct pci_bus *bus, struct pci_function *function)
{
	assert(bus->nr_functions < PCI_MAX_DEVICES);
	pci_config_set(function, PCI_BASE_ADDRESS_0, 4,
		       PCI_WINDOW_ADDRESS + bus->nr_functions * PCI_BAR_BYTES);
	pci_config_allow(function, PCI_BASE_ADDRESS_0, 4, (uint32_t)-PCI_BAR_BYTES);
	bus->functions[bus->nr_functions++] = function;
}
