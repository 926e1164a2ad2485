/* The virtio-mmio transport, version 2: a page of registers and one interrupt line. */
#ifndef DEVICES_VIRTIO_MMIO_H
#define DEVICES_VIRTIO_MMIO_H

#include "devices/bus.h"
#include "devices/virtio/device.h"

#define VIRTIO_MMIO_BYTES 4096

struct virtio_mmio {
	struct virtio_device *device;
	int irq_doorbell; /* its owner closes it, after the device has gone */
};

/* The device that these operations take is a struct virtio_mmio. */
extern const struct bus_ops virtio_mmio_ops;

int virtio_mmio_init(struct virtio_mmio *mmio, struct virtio_device *device, struct error *error);
/* Saves or loads the transport and its device. */
void virtio_mmio_transfer(struct virtio_mmio *mmio, struct codec *codec);

#endif
