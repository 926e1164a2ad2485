/*
 * The virtio-blk driver. Each command starts the device and resets it afterwards. The data stays
 * in the work area and only the device touches it.
 */
#include "guest/exerciser/disk.h"

#include "guest/exerciser/clock.h"
#include "guest/exerciser/command.h"
#include "guest/exerciser/lib.h"
#include "guest/exerciser/reply.h"

/* Segments are aligned to their size, so none spans a hole in RAM. */
#define SEGMENT_PAGES 16
#define MAX_SEGMENTS 16

static struct virtio_device device;
static struct virtqueue queue;

uint64_t disk_nr_sectors(const struct virtio_device *disk)
{
	unsigned offset = offsetof(struct virtio_blk_config, capacity);

	return (uint64_t)virtio_config_read(disk, offset + 4) << 32 |
	       virtio_config_read(disk, offset);
}

static const char *start(uint64_t index)
{
	uint64_t features = 1 << VIRTIO_BLK_F_SEG_MAX | 1 << VIRTIO_BLK_F_RO |
			    1 << VIRTIO_BLK_F_BLK_SIZE | 1 << VIRTIO_BLK_F_FLUSH |
			    1 << VIRTIO_BLK_F_DISCARD;

	return virtio_open(&device, &queue, VIRTIO_ID_BLOCK, index, features);
}

static const char *finish(uint8_t status)
{
	virtio_reset(&device);
	reply_add("status", status);
	return status == VIRTIO_BLK_S_OK ? NULL : "failed";
}

/* Returns the device's status. */
static uint8_t call(uint32_t type, uint64_t sector, const struct virtio_buffer *data,
		    unsigned count)
{
	struct virtio_blk_outhdr header = { .type = type, .sector = sector };
	volatile uint8_t status = DISK_NO_STATUS;
	struct virtio_buffer chain[MAX_SEGMENTS + 2];

	chain[0] = (struct virtio_buffer){ (uint64_t)&header, sizeof(header), false };
	for (unsigned i = 0; i < count; i++)
		chain[i + 1] = data[i];
	chain[count + 1] = (struct virtio_buffer){ (uint64_t)&status, sizeof(status), true };
	virtqueue_call(&queue, chain, count + 2);
	return status;
}

/* Covers the start of the range with one request's segments, and takes that part off it. */
static unsigned take_segments(struct page_range *range, bool device_writes,
			      struct virtio_buffer segments[MAX_SEGMENTS])
{
	unsigned count = 0;

	while (count < MAX_SEGMENTS && range->first < range->end) {
		uint64_t nr_pages = min_u64(range->end - range->first,
					    SEGMENT_PAGES - range->first % SEGMENT_PAGES);

		segments[count++] = (struct virtio_buffer){ work_physical_address(range->first),
							    nr_pages * PAGE_BYTES, device_writes };
		range->first += nr_pages;
	}
	return count;
}

static const char *transfer(const struct arguments *arguments, uint32_t type)
{
	struct page_range rest = arguments->range;
	uint64_t nr_requests = 0, start_ns = clock_ns();
	uint8_t status = VIRTIO_BLK_S_OK;
	const char *reason = work_all_are(rest, PAGES_OWNED) ? start(arguments->disk)
							     : "pages are in the balloon";

	if (reason)
		return reason;
	if (type == VIRTIO_BLK_T_IN)
		work_change_states(rest, PAGES_OWNED, PAGE_IN_USE);
	for (; status == VIRTIO_BLK_S_OK && rest.first < rest.end; nr_requests++) {
		uint64_t done_bytes = (rest.first - arguments->range.first) * PAGE_BYTES;
		struct virtio_buffer segments[MAX_SEGMENTS];
		unsigned count = take_segments(&rest, type == VIRTIO_BLK_T_IN, segments);

		status = call(type, arguments->number + done_bytes / SECTOR_BYTES, segments, count);
	}
	reason = finish(status);
	reply_add("requests", nr_requests);
	reply_add("ns", clock_ns() - start_ns);
	return reason;
}

const char *command_disk(const struct arguments *arguments)
{
	const char *reason = start(arguments->disk);

	if (reason)
		return reason;
	reply_add("sectors", disk_nr_sectors(&device));
	reply_add("read-only", virtio_has(&device, VIRTIO_BLK_F_RO));
	reply_add("flush", virtio_has(&device, VIRTIO_BLK_F_FLUSH));
	reply_add("discard", virtio_has(&device, VIRTIO_BLK_F_DISCARD));
	reply_add("features", device.features);
	virtio_reset(&device);
	return NULL;
}

const char *command_disk_read(const struct arguments *arguments)
{
	return transfer(arguments, VIRTIO_BLK_T_IN);
}

const char *command_disk_write(const struct arguments *arguments)
{
	return transfer(arguments, VIRTIO_BLK_T_OUT);
}

const char *command_disk_flush(const struct arguments *arguments)
{
	const char *reason = start(arguments->disk);

	return reason ? reason : finish(call(VIRTIO_BLK_T_FLUSH, 0, NULL, 0));
}

const char *command_disk_discard(const struct arguments *arguments)
{
	struct virtio_blk_discard_write_zeroes range = { .sector = arguments->number,
							 .num_sectors = arguments->second_number };
	struct virtio_buffer buffer = { (uint64_t)&range, sizeof(range), false };
	const char *reason =
		arguments->second_number > UINT32_MAX ? "bad number" : start(arguments->disk);

	return reason ? reason : finish(call(VIRTIO_BLK_T_DISCARD, 0, &buffer, 1));
}
