/*
 * A PCI function's MSI-X capability and table. An interrupt on a masked vector stays pending until
 * the vector is unmasked.
 */
#ifndef DEVICES_PCI_MSIX_H
#define DEVICES_PCI_MSIX_H

#include "devices/pci/bus.h"

#define MSIX_MAX_VECTORS 8
/* The table and the pending bits take this much of a BAR. */
#define MSIX_BYTES 4096

typedef void msi_send_fn(void *context, uint64_t address, uint32_t data);

struct msix {
	msi_send_fn *send;
	void *context;
	unsigned capability, nr_vectors;

	pthread_mutex_t lock;
	uint16_t control;
	uint32_t table[MSIX_MAX_VECTORS][PCI_MSIX_ENTRY_SIZE / sizeof(uint32_t)];
	uint32_t pending;
};

/* send, context and nr_vectors must be set. */
void msix_init(struct msix *msix, struct pci_function *function, uint32_t bar_offset);
/* Call this after the guest has written to the function's configuration. */
void msix_follow_config(struct msix *msix, const struct pci_function *function);
uint64_t msix_read(struct msix *msix, uint64_t offset, unsigned size);
void msix_write(struct msix *msix, uint64_t offset, unsigned size, uint64_t value);
/* Saves or loads the table. Call it after pci_function_transfer(). */
void msix_transfer(struct msix *msix, const struct pci_function *function, struct codec *codec);
/* Ignores a vector that does not exist. */
void msix_raise(struct msix *msix, unsigned vector);

#endif
