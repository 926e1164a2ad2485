/* The register accesses that the MMIO and PCI transports share. All need registers_lock. */
#ifndef DEVICES_VIRTIO_REGISTERS_H
#define DEVICES_VIRTIO_REGISTERS_H

#include "devices/virtio/device.h"

static inline bool virtio_queue_exists(const struct virtio_device *device)
{
	return device->registers.queue_select < device->type->nr_queues;
}

/*
 * Registers have 32 bits, so a driver accesses half 0 or half 1 of a wider value. Any other half
 * reads as 0.
 */
uint32_t virtio_get_half(uint64_t word, uint32_t half);
void virtio_set_half(uint64_t *word, uint32_t half, uint32_t value);

uint64_t virtio_read_config(struct virtio_device *device, uint64_t offset, unsigned size);
void virtio_write_config(struct virtio_device *device, uint64_t offset, unsigned size,
			 uint32_t value);
/*
 * Writes to the status and to "queue ready" wait for the request in hand, so that none is completed
 * after a reset.
 */
void virtio_write_status(struct virtio_device *device, uint8_t value);
void virtio_write_queue_ready(struct virtio_device *device, bool ready);

#endif
