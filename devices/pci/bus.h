/*
 * One PCI bus behind a host bridge, configured through ports 0xcf8 and 0xcfc. Each device has one
 * function and one memory BAR, which the guest may move within the bridge's window.
 *
 * Lock order: bus->config_lock, then a function's own.
 */
#ifndef DEVICES_PCI_BUS_H
#define DEVICES_PCI_BUS_H

#include <linux/pci_regs.h>

#include "base/codec.h"
#include "base/thread.h"
#include "devices/bus.h"

#define PCI_CONFIG_PORT 0xcf8
#define PCI_NR_CONFIG_PORTS 8
#define PCI_WINDOW_ADDRESS UINT64_C(0xe0000000)
#define PCI_WINDOW_BYTES (16 * MIB)
#define PCI_BAR_BYTES (8 * KIB)
#define PCI_MAX_DEVICES 32

struct pci_function;

/* Called on vCPU threads. All but the accesses to the BAR are made under config_lock. */
struct pci_function_ops {
	struct bus_ops bar; /* they take the struct pci_function */
	void (*before_config_read)(struct pci_function *function, unsigned offset);
	void (*after_config_write)(struct pci_function *function, unsigned offset);
	void (*bar_moved)(struct pci_function *function, uint64_t from, uint64_t to);
};

struct pci_function {
	const struct pci_function_ops *ops;                               /* NULL for the bridge */
	uint8_t config[PCI_CFG_SPACE_SIZE], writable[PCI_CFG_SPACE_SIZE]; /* `writable` is a mask */
	unsigned config_end;
	_Atomic uint64_t bar_address; /* 0 while it does not answer */
};

struct pci_bus {
	pthread_mutex_t config_lock;
	uint32_t config_address;
	struct pci_function bridge, *functions[PCI_MAX_DEVICES];
	unsigned nr_functions;
};

void pci_bus_init(struct pci_bus *bus, struct bus *ports, struct bus *mmio);
/*
 * Adds a function and places its BAR, as firmware would. The function answers once the guest
 * enables it.
 */
void pci_bus_add(struct pci_bus *bus, struct pci_function *function);

void pci_function_init(struct pci_function *function, uint16_t vendor, uint16_t device,
		       uint32_t class);
/* Appends a capability, fills in its pointer to the next, and returns its offset. */
unsigned pci_add_capability(struct pci_function *function, const void *capability, size_t size);
/* Saves or loads the configuration. Loading sets only the bits that a guest can write. */
void pci_function_transfer(struct pci_function *function, struct codec *codec);
uint32_t pci_config_get(const struct pci_function *function, unsigned offset, unsigned size);
void pci_config_set(struct pci_function *function, unsigned offset, unsigned size, uint32_t value);
void pci_config_allow(struct pci_function *function, unsigned offset, unsigned size, uint32_t mask);

#endif
