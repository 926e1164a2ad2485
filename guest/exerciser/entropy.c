/* The virtio-rng driver. The device writes straight into the work area. */
#include <linux/virtio_ids.h>

#include "guest/exerciser/command.h"
#include "guest/exerciser/lib.h"
#include "guest/exerciser/reply.h"
#include "guest/exerciser/virtio.h"

/* Returns how many bytes came. A device may fill less than it is offered, but never nothing. */
static uint64_t gather(struct virtqueue *queue, uint64_t offset, uint64_t size_bytes)
{
	uint64_t done = 0;

	while (done < size_bytes) {
		uint64_t at = offset + done;
		struct virtio_buffer buffer = {
			work_physical_address(at / PAGE_BYTES) + at % PAGE_BYTES,
			min_u64(size_bytes - done, BLOCK_BYTES - at % BLOCK_BYTES), true
		};
		uint32_t written = virtqueue_call(queue, &buffer, 1);

		if (!written || written > buffer.size_bytes)
			break;
		done += written;
	}
	return done;
}

const char *command_entropy(const struct arguments *arguments)
{
	uint64_t size_bytes = arguments->number, offset = arguments->second_number;
	uint64_t work_bytes = work_nr_pages() * PAGE_BYTES;
	struct page_range range = { offset / PAGE_BYTES,
				    (offset + size_bytes + PAGE_BYTES - 1) / PAGE_BYTES, 1 };
	struct virtio_device device;
	struct virtqueue queue;

	if (offset > work_bytes || size_bytes > work_bytes - offset)
		return "outside the work area";
	if (!work_all_are(range, PAGES_OWNED))
		return "pages are in the balloon";

	const char *reason = virtio_open(&device, &queue, VIRTIO_ID_RNG, 0, 0);

	if (reason)
		return reason;
	work_change_states(range, PAGES_OWNED, PAGE_IN_USE);

	uint64_t got_bytes = gather(&queue, offset, size_bytes);

	virtio_reset(&device);
	reply_add("bytes", got_bytes);
	reply_add("crc32", crc32_update(0, (const uint8_t *)work_words(0) + offset, got_bytes));
	return got_bytes == size_bytes ? NULL : "bad length";
}
