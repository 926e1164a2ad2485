#include "devices/virtio/queue.h"

/* An indirect table need not be aligned. */
struct __attribute__((packed)) descriptor {
	uint64_t address;
	uint32_t size;
	uint16_t flags, next;
};

struct table {
	const volatile struct descriptor *descriptors;
	uint32_t size;
};

const char *virtq_init(struct virtq *queue, struct guest *guest, const struct virtq_layout *layout,
		       uint64_t features)
{
	uint64_t size = layout->size;
	uint64_t event_bytes = features & BIT(VIRTIO_RING_F_EVENT_IDX) ? sizeof(uint16_t) : 0;
	uint64_t descriptors_bytes = size * sizeof(struct vring_desc);
	uint64_t available_bytes = sizeof(struct vring_avail) + size * sizeof(uint16_t);
	uint64_t used_bytes = sizeof(struct vring_used) + size * sizeof(struct vring_used_elem);

	*queue = (struct virtq){
		.layout = *layout,
		.descriptors = guest_span(guest, layout->descriptors, descriptors_bytes),
		.available = guest_span(guest, layout->available, available_bytes + event_bytes),
		.used = guest_span(guest, layout->used, used_bytes + event_bytes),
		.has_indirect = features & BIT(VIRTIO_RING_F_INDIRECT_DESC),
		.has_event_index = event_bytes,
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
	return __atomic_load_n(&queue->available->idx, __ATOMIC_SEQ_CST) - queue->next_available;
}

bool virtq_has_request(const struct virtq *queue)
{
	if (!queue->size)
		return false;
	if (queue->has_event_index && !nr_available(queue))
		__atomic_store_n((uint16_t *)&queue->used->ring[queue->size], queue->next_available,
				 __ATOMIC_SEQ_CST);
	return nr_available(queue);
}

static const char *add_segment(struct virtq_request *request, struct virtq_segment *segment,
			       bool writable)
{
	if (writable) {
		request->writable.size += segment->size;
	} else if (request->writable.size) {
		return "a readable buffer follows a writable one";
	} else {
		request->readable.size += segment->size;
		request->writable.segments = segment + 1;
	}
	return NULL;
}

static const char *follow_chain(const struct virtq *queue, struct guest *guest,
				struct virtq_request *request)
{
	struct table table = { (const volatile void *)queue->descriptors, queue->size };
	struct virtq_segment *segment = request->segments;
	uint16_t index = request->head;
	bool is_indirect = false;

	while (segment < request->segments + (is_indirect ? VIRTQ_MAX_SIZE : queue->size)) {
		if (index >= table.size)
			return "a descriptor's index is out of range";

		const volatile struct descriptor *shared = &table.descriptors[index];
		const struct descriptor copy = { shared->address, shared->size, shared->flags,
						 shared->next };

		request->nr_descriptors += !is_indirect;
		*segment = (struct virtq_segment){ copy.address,
						   guest_span(guest, copy.address, copy.size),
						   copy.size };
		if (!segment->bytes || !segment->size)
			return "a buffer is empty or outside RAM";
		if (copy.flags & VRING_DESC_F_INDIRECT) {
			if (!queue->has_indirect || is_indirect || copy.size % sizeof(copy))
				return "an indirect table is not negotiated, nested or of an odd "
				       "size";
			table = (struct table){ (void *)segment->bytes, copy.size / sizeof(copy) };
			is_indirect = true;
			index = 0;
			continue;
		}

		const char *problem =
			add_segment(request, segment++, copy.flags & VRING_DESC_F_WRITE);

		if (problem || !(copy.flags & VRING_DESC_F_NEXT))
			return problem;
		index = copy.next;
	}
	return "a chain of descriptors loops";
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

	request->head = __atomic_load_n(&queue->available->ring[slot], __ATOMIC_RELAXED);
	request->nr_descriptors = 0;
	request->readable = request->writable = (struct virtq_stream){ request->segments, 0 };
	return follow_chain(queue, guest, request);
}

void virtq_push(struct virtq *queue, uint16_t head, uint32_t bytes_written)
{
	queue->used->ring[queue->next_used++ % queue->size] =
		(struct vring_used_elem){ head, bytes_written };
}

bool virtq_publish(struct virtq *queue)
{
	uint16_t before = queue->published_used;

	if (!queue->size || before == queue->next_used)
		return false;
	queue->published_used = queue->next_used;
	/* The driver says what it wants and then looks at the index; we do the reverse. */
	__atomic_store_n(&queue->used->idx, queue->next_used, __ATOMIC_SEQ_CST);
	if (queue->has_event_index)
		return vring_need_event(
			__atomic_load_n(&queue->available->ring[queue->size], __ATOMIC_SEQ_CST),
			queue->next_used, before);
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
