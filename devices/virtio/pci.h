/* The virtio-pci transport, without its legacy interface. It interrupts by MSI-X alone. */
#ifndef DEVICES_VIRTIO_PCI_H
#define DEVICES_VIRTIO_PCI_H

#include "devices/pci/msix.h"
#include "devices/virtio/device.h"

/* What the machine does for the transport. */
struct virtio_pci_ops {
	msi_send_fn *send_msi;
	/* Writes to an address may ring the doorbell without reaching the bus. 0 is nowhere. */
	void (*move_doorbell)(void *context, int doorbell, uint64_t from, uint64_t to);
};

struct virtio_pci {
	struct pci_function function;
	struct virtio_device *device;
	const struct virtio_pci_ops *ops;
	struct msix msix;
	unsigned window; /* the offset of the VIRTIO_PCI_CAP_PCI_CFG capability */
	_Atomic uint16_t vectors[VIRTIO_CONFIG_SOURCE + 1];
};

/* pci must be all zero. */
void virtio_pci_init(struct virtio_pci *pci, struct virtio_device *device,
		     const struct virtio_pci_ops *ops, void *context);
/* Saves or loads the transport and its device. No vCPU may run. */
void virtio_pci_transfer(struct virtio_pci *pci, struct codec *codec);

#endif
