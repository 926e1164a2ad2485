/* A polling driver for virtio-mmio version 2 and split virtqueues, one request at a time. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define VIRTIO_RING_NO_LEGACY
#include <linux/virtio_ring.h>

#define VIRTQUEUE_SIZE 32

struct virtio_device {
	uint64_t base;
	uint32_t id;
	uint64_t features; /* as negotiated */
};

struct virtqueue {
	struct vring_desc descriptors[VIRTQUEUE_SIZE] __attribute__((aligned(16)));
	struct {
		uint16_t flags, index, ring[VIRTQUEUE_SIZE], used_event;
	} available;
	volatile struct {
		uint16_t flags, index;
		struct vring_used_elem ring[VIRTQUEUE_SIZE];
		uint16_t available_event;
	} used;
	const struct virtio_device *device;
	unsigned number;
};

struct virtio_buffer {
	uint64_t address; /* guest-physical */
	uint32_t size_bytes;
	bool device_writes;
};

/* Remembers a device from the SIZE@ADDRESS:IRQ of a virtio_mmio.device= word. */
void virtio_announce(const char *description);

/* Finds the next device, from a cursor that starts at 0. */
bool virtio_next(struct virtio_device *device, unsigned *cursor);

/* Finds a device by its type and its place, from 0, among those of that type. */
bool virtio_find(struct virtio_device *device, uint32_t device_id, uint64_t index);

uint32_t virtio_read(const struct virtio_device *device, unsigned offset);
void virtio_write(const struct virtio_device *device, unsigned offset, uint32_t value);
void virtio_write_address(const struct virtio_device *device, unsigned low_offset,
			  uint64_t address);

/* Resets the device and agrees on those of the wanted features that it offers. */
bool virtio_negotiate(struct virtio_device *device, uint64_t wanted_features);
void virtio_start(const struct virtio_device *device);
void virtio_reset(const struct virtio_device *device);

uint32_t virtio_config_read(const struct virtio_device *device, unsigned offset);
void virtio_config_write(const struct virtio_device *device, unsigned offset, uint32_t value);

static inline bool virtio_has(const struct virtio_device *device, unsigned feature)
{
	return device->features >> feature & 1;
}

bool virtqueue_init(struct virtqueue *queue, const struct virtio_device *device, unsigned number);

/* Finds and starts a device that has one queue. Returns NULL, or why it could not. */
const char *virtio_open(struct virtio_device *device, struct virtqueue *queue, uint32_t device_id,
			uint64_t index, uint64_t wanted_features);

/* The two halves of virtqueue_submit(). The chain starts at descriptor 0. */
void virtqueue_describe(struct virtqueue *queue, const struct virtio_buffer *buffers,
			unsigned count);
void virtqueue_offer(struct virtqueue *queue, uint16_t head);

/* Offers a chain of up to VIRTQUEUE_SIZE buffers. The queue must be idle. */
void virtqueue_submit(struct virtqueue *queue, const struct virtio_buffer *buffers, unsigned count);

/* Whether the device has returned everything submitted. */
bool virtqueue_idle(const struct virtqueue *queue);

/* Submits a chain and waits until it is returned. Returns how many bytes the device wrote. */
uint32_t virtqueue_call(struct virtqueue *queue, const struct virtio_buffer *buffers,
			unsigned count);
