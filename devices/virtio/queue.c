#include "devices/virtio/queue.h"

const char *virtq_init(struct virtq *queue, struct guest *guest, const struct virtq_layout *layout)
{
	uint64_t size = layout->size;
	uint64_t descriptors_bytes = size * sizeof(struct vring_desc);
	uint64_t available_bytes = sizeof(struct vring_avail) + size * sizeof(uint16_t);
	uint64_t used_bytes = sizeof(struct vring_used) + size * sizeof(struct vring_used_elem);

	*queue = (struct virtq){
		.descriptors = guest_span(guest, layout->descriptors, descriptors_bytes),
		.available = guest_span(guest, layout->available, available_bytes),
		.used = guest_span(guest, layout->used, used_bytes),
	};
	if (!size || size > VIRTQ_MAX_SIZE || (size & (size - 1)))
		return "a queue's size is not a power of two up to 256";
	if (!queue->descriptors || !queue->available || !queue->used)
		return "a ring is outside RAM";
	if (layout->descriptors % VRING_DESC_ALIGN_SIZE ||
	    layout->available % VRING_AVAIL_ALIGN_SIZE || layout->used % VRING_USED_ALIGN_SIZE)
		return "a ring is misaligned";
	queue->size = size;
	return NULL;
}

static uint16_t nr_available(const struct virtq *queue)
{
	return __atomic_load_n(&queue->available->idx, __ATOMIC_ACQUIRE) - queue->next_available;
}

bool virtq_has_request(const struct virtq *queue)
{
	return queue->size && nr_available(queue);
}

const char *virtq_pop(struct virtq *queue, struct guest *guest, struct virtq_request *request)
{
	/* The guest may have moved its index since virtq_has_request() saw it. */
	uint16_t nr_requests = nr_available(queue);

	if (!nr_requests)
		return "a request was withdrawn";
	if (nr_requests > queue->size)
		return "more requests are available than the queue holds";

	unsigned slot = queue->next_available++ % queue->size;
	uint16_t index = __atomic_load_n(&queue->available->ring[slot], __ATOMIC_RELAXED);

	request->head = index;
	request->readable = request->writable = (struct virtq_stream){ request->segments, 0 };
	for (unsigned count = 0; count < queue->size; count++) {
		if (index >= queue->size)
			return "a descriptor's index is out of range";

		const volatile struct vring_desc *shared = &queue->descriptors[index];
		const struct vring_desc copy = { shared->addr, shared->len, shared->flags,
						 shared->next };
		struct virtq_segment *segment = &request->segments[count];

		request->nr_segments = count + 1;
		segment->address = copy.addr;
		segment->bytes = guest_span(guest, copy.addr, copy.len);
		segment->size = copy.len;
		if (!segment->bytes || !segment->size)
			return "a buffer is empty or outside RAM";
		if (copy.flags & VRING_DESC_F_INDIRECT)
			return "indirect descriptors were not offered";
		if (copy.flags & VRING_DESC_F_WRITE) {
			request->writable.size += copy.len;
		} else if (request->writable.size) {
			return "a readable buffer follows a writable one";
		} else {
			request->readable.size += copy.len;
			request->writable.segments = segment + 1;
		}
		if (!(copy.flags & VRING_DESC_F_NEXT))
			return NULL;
		index = copy.next;
	}
	return "a chain of descriptors loops";
}

void virtq_push(struct virtq *queue, uint16_t head, uint32_t bytes_written)
{
	queue->used->ring[queue->next_used++ % queue->size] =
		(struct vring_used_elem){ head, bytes_written };
}

bool virtq_publish(struct virtq *queue)
{
	/* The driver sets its flag and then looks at the index; we do the reverse. */
	__atomic_store_n(&queue->used->idx, queue->next_used, __ATOMIC_SEQ_CST);
	return !(__atomic_load_n(&queue->available->flags, __ATOMIC_SEQ_CST) &
		 VRING_AVAIL_F_NO_INTERRUPT);
}

struct virtq_segment virtq_take(struct virtq_stream *stream, uint64_t size)
{
	struct virtq_segment *first = stream->segments, piece = *first;

	piece.size = MIN(MIN(size, stream->size), first->size);
	first->address += piece.size;
	first->bytes += piece.size;
	first->size -= piece.size;
	stream->size -= piece.size;
	stream->segments += !first->size;
	return piece;
}

size_t virtq_read(struct virtq_stream *stream, void *data, size_t size)
{
	size_t done = 0;

	while (done < size && stream->size) {
		struct virtq_segment piece = virtq_take(stream, size - done);

		memcpy((uint8_t *)data + done, piece.bytes, piece.size);
		done += piece.size;
	}
	return done;
}

size_t virtq_write(struct virtq_stream *stream, const void *data, size_t size)
{
	size_t done = 0;

	while (done < size && stream->size) {
		struct virtq_segment piece = virtq_take(stream, size - done);

		memcpy(piece.bytes, (const uint8_t *)data + done, piece.size);
		done += piece.size;
	}
	return done;
}
