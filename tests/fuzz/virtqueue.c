/*
 * The transport and the queues, under a device that checks each request that it is handed.
 * The input is a byte that is LARGE_GUEST for RAM on both sides of the hole, and a driver's script.
 */
#include "tests/fuzz/driver.h"

#define LARGE_GUEST 0xff
#define ECHO_BYTES 300

/* Worked out from the guest's memory map, and not by guest_span(). */
static bool is_ram(const struct guest *guest, const struct virtq_segment *segment)
{
	struct guest_extent ram[2];
	unsigned count = guest_extents(guest_page(0), guest_config(guest)->nr_pages, ram);
	const uint8_t *bytes = guest_span(guest, 0, 1);

	for (unsigned i = 0; i < count; bytes += ram[i++].size_bytes) {
		uint64_t offset = segment->address - ram[i].address;

		if (offset < ram[i].size_bytes)
			return offset + segment->size <= ram[i].size_bytes &&
			       segment->bytes == bytes + offset;
	}
	return false;
}

static void check_rest(const struct guest *guest, struct virtq_stream *stream)
{
	while (stream->size) {
		struct virtq_segment segment = virtq_take(stream, UINT32_MAX);

		assert(segment.size && is_ram(guest, &segment));
	}
}

static size_t echo(struct virtq_request *request)
{
	uint64_t readable = request->readable.size, writable = request->writable.size;
	uint8_t bytes[ECHO_BYTES];
	size_t size = virtq_read(&request->readable, bytes, sizeof(bytes));
	size_t written = virtq_write(&request->writable, bytes, size);

	assert(size == MIN(readable, sizeof(bytes)) && written == MIN(size, writable));
	return written;
}

/* A guest may take a request back after the device has seen that there is one. */
static void check_withdrawal(struct guest *guest, struct virtq *queue)
{
	struct virtq_request request;

	if (queue->size && !virtq_has_request(queue)) {
		const char *problem = virtq_pop(queue, guest, &request);

		assert(problem);
	}
}

static uint64_t work(struct virtio_device *device)
{
	/* The pool could not back all that a large guest can point to. */
	bool may_touch = guest_config(device->guest)->nr_pages == SMALL_GUEST_PAGES;
	struct virtq_request request;

	for (unsigned queue = 0; queue < device->type->nr_queues; queue++) {
		while (virtio_next(device, queue, &request)) {
			size_t written = may_touch ? echo(&request) : 0;

			assert(request.head < device->queues[queue].size);
			check_rest(device->guest, &request.readable);
			check_rest(device->guest, &request.writable);
			virtio_complete(device, queue, request.head, written);
		}
		check_withdrawal(device->guest, &device->queues[queue]);
	}
	return NEVER;
}

void fuzz(struct input *input)
{
	static const struct virtio_type type = { .name = "echo", .nr_queues = 2, .work = work };
	struct guest_config config = guest_config_of(
		take(input, 1) == LARGE_GUEST ? LARGE_GUEST_PAGES : SMALL_GUEST_PAGES);
	struct guest *guest = guest_begin(&config);

	drive(virtio_create(&type, sizeof(struct virtio_device), guest, VIRTQ_FAST_FEATURES), input,
	      NULL);
	guest_end(guest);
}
