/*
 * A split virtqueue. The guest may change its rings at any moment, so each value is copied once and
 * then checked. A device sees only struct virtq_request, in which every segment is the guest's RAM.
 */
#ifndef DEVICES_VIRTIO_QUEUE_H
#define DEVICES_VIRTIO_QUEUE_H

#include <linux/virtio_ring.h>

#include "mm/mm.h"

#define VIRTQ_MAX_SIZE 256
/*
 * Features for a device that takes requests until there are none, or has another reason to look
 * again.
 */
#define VIRTQ_FAST_FEATURES (BIT(VIRTIO_RING_F_INDIRECT_DESC) | BIT(VIRTIO_RING_F_EVENT_IDX))

/* A queue's size and addresses, as the driver wrote them. */
struct virtq_layout {
	uint32_t size;
	uint64_t descriptors, available, used;
};

struct virtq {
	uint16_t size; /* 0 unless the queue is ready */
	struct virtq_layout layout;
	const volatile struct vring_desc *descriptors;
	struct vring_avail *available;
	struct vring_used *used;
	uint16_t next_available, next_used, published_used;
	bool has_indirect, has_event_index;
};

struct virtq_segment {
	uint64_t address;
	uint8_t *bytes;
	uint32_t size;
};

/* One direction of a request, consumed from the front. */
struct virtq_stream {
	struct virtq_segment *segments;
	uint64_t size;
};

struct virtq_request {
	uint16_t head;
	uint16_t nr_descriptors; /* of the queue's own; an indirect table takes one */
	struct virtq_stream readable, writable;
	struct virtq_segment segments[VIRTQ_MAX_SIZE];
};

/* virtq_init() and virtq_pop() return NULL, or what the guest did wrong. */
const char *virtq_init(struct virtq *queue, struct guest *guest, const struct virtq_layout *layout,
		       uint64_t features);
const char *virtq_pop(struct virtq *queue, struct guest *guest, struct virtq_request *request);

/* With an event index, the driver kicks only after this has found the queue empty. */
bool virtq_has_request(const struct virtq *queue);
/* Puts a request in the used ring. The driver sees it once it is published. */
void virtq_push(struct virtq *queue, uint16_t head, uint32_t bytes_written);
/* Publishes the used requests. Returns whether the driver wants an interrupt. */
bool virtq_publish(struct virtq *queue);

/* Takes up to size bytes that lie together. The stream must not be empty. */
struct virtq_segment virtq_take(struct virtq_stream *stream, uint64_t size);
/* Reading and writing return the bytes copied, and wait if the guest's pages have to be backed. */
size_t virtq_read(struct virtq_stream *stream, void *data, size_t size);
size_t virtq_write(struct virtq_stream *stream, const void *data, size_t size);

#endif
