/*
 * virtio-blk on a raw image. Data passes through a buffer, so the host never pins a guest's page,
 * and that page can be migrated, swapped or not yet backed at any point of a request.
 */
#include <linux/virtio_blk.h>

#include "devices/virtio/types.h"

#define CHUNK_BYTES BOUNCE_BYTES
#define MAX_DISCARD_SEGMENTS 32

struct blk_device {
	struct virtio_device virtio;
	const struct disk_config *config;
	struct disk_image image;
	bool bounces;
	uint8_t *buffer; /* unless it bounces, and a bounce buffer is free */
};

static struct blk_device *blk_of(struct virtio_device *device)
{
	return container_of(device, struct blk_device, virtio);
}

/* Passes on the result of a call to the host, and reports it if that is a refusal. */
static int from_host(struct blk_device *blk, const char *operation, int ret)
{
	if (ret && blk->config->temporary && strcmp(operation, "read") != 0)
		operation = "keep in TMPDIR the writes to";
	if (ret)
		virtio_report(&blk->virtio, &(struct host_error){ blk->config->path, operation,
								  -ret, .is_disk = true });
	return ret ? -EIO : 0;
}

static uint8_t *get_buffer(struct blk_device *blk)
{
	uint8_t *shared = blk->bounces ? bounce_get(guest_pool(blk->virtio.guest)) : NULL;

	return shared ? shared : blk->buffer;
}

static void put_buffer(struct blk_device *blk, uint8_t *buffer)
{
	if (buffer != blk->buffer)
		bounce_put(guest_pool(blk->virtio.guest), buffer);
}

/* Reads the guest's pages wherever they are, so this never waits for memory. */
static int copy_from_guest(struct guest *guest, struct virtq_stream *stream, void *data,
			   size_t size)
{
	int ret = size > stream->size ? -EINVAL : 0;

	for (size_t done = 0; !ret && done < size;) {
		struct virtq_segment piece = virtq_take(stream, size - done);

		ret = guest_read(guest, piece.address, (uint8_t *)data + done, piece.size, NULL);
		/* A fault then ends the guest, and says why. */
		if (ret == -EBADMSG)
			guest_touch(piece.bytes, piece.size);
		done += piece.size;
	}
	return ret;
}

static int write_chunk(struct blk_device *blk, struct virtq_stream *from, size_t size,
		       uint64_t offset)
{
	uint8_t *buffer = get_buffer(blk);
	int ret = copy_from_guest(blk->virtio.guest, from, buffer, size);

	if (!ret)
		ret = from_host(blk, "write", disk_image_write(&blk->image, buffer, size, offset));
	put_buffer(blk, buffer);
	return ret;
}

/* Other guests need the bounce buffer too, so we wait for this guest's memory without one. */
static int read_chunk(struct blk_device *blk, struct virtq_stream *to, size_t size, uint64_t offset)
{
	struct virtq_segment pieces[VIRTQ_MAX_SIZE];
	struct guest *guest = blk->virtio.guest;
	unsigned count = 0;
	int ret = -EAGAIN;

	for (size_t done = 0; done < size; done += pieces[count++].size)
		pieces[count] = virtq_take(to, size - done);
	while (ret == -EAGAIN && !guest_is_dying(guest)) {
		for (unsigned i = 0; i < count; i++)
			guest_touch(pieces[i].bytes, pieces[i].size);

		uint8_t *buffer = get_buffer(blk), *data = buffer;

		ret = from_host(blk, "read", disk_image_read(&blk->image, buffer, size, offset));
		for (unsigned i = 0; !ret && i < count; data += pieces[i++].size)
			ret = guest_try_write(guest, pieces[i].bytes, data, pieces[i].size);
		put_buffer(blk, buffer);
	}
	return ret;
}

static bool in_image(const struct blk_device *blk, uint64_t sector, uint64_t size)
{
	return sector <= blk->image.file.size_bytes / SECTOR_BYTES &&
	       size <= blk->image.file.size_bytes - sector * SECTOR_BYTES;
}

static int flush(struct blk_device *blk)
{
	return from_host(blk, "flush", disk_image_flush(&blk->image));
}

static int transfer(struct blk_device *blk, uint64_t sector, struct virtq_stream *stream,
		    bool is_write)
{
	int ret = 0;

	if (!in_image(blk, sector, stream->size) || stream->size % SECTOR_BYTES)
		return -EINVAL;
	for (uint64_t offset = sector * SECTOR_BYTES; !ret && stream->size; offset += CHUNK_BYTES) {
		size_t size = MIN(stream->size, CHUNK_BYTES);

		if (blk->virtio.stopping || blk->virtio.frozen)
			return -ERESTART;
		ret = (is_write ? write_chunk : read_chunk)(blk, stream, size, offset);
	}
	/* A driver that cannot ask for a flush expects every write to be durable. */
	if (!ret && is_write && !virtio_has(&blk->virtio, VIRTIO_BLK_F_FLUSH))
		ret = flush(blk);
	return ret;
}

static int discard(struct blk_device *blk, struct virtq_stream *stream)
{
	struct virtio_blk_discard_write_zeroes range;

	if (stream->size > MAX_DISCARD_SEGMENTS * sizeof(range))
		return -EINVAL;
	while (stream->size) {
		if (copy_from_guest(blk->virtio.guest, stream, &range, sizeof(range)))
			return -EINVAL;

		uint64_t size = (uint64_t)range.num_sectors * SECTOR_BYTES;

		if (range.flags)
			return -ENOTSUP;
		if (!in_image(blk, range.sector, size))
			return -EINVAL;
		if (from_host(blk, "discard",
			      disk_image_discard(&blk->image, range.sector * SECTOR_BYTES, size)))
			return -EIO;
	}
	return 0;
}

static int execute(struct blk_device *blk, const struct virtio_blk_outhdr *header,
		   struct virtq_request *request)
{
	switch (header->type) {
	case VIRTIO_BLK_T_IN:
		return transfer(blk, header->sector, &request->writable, false);
	case VIRTIO_BLK_T_OUT:
		return blk->config->read_only
			       ? -EROFS
			       : transfer(blk, header->sector, &request->readable, true);
	case VIRTIO_BLK_T_DISCARD:
		return blk->config->read_only ? -EROFS : discard(blk, &request->readable);
	case VIRTIO_BLK_T_FLUSH:
		return flush(blk);
	case VIRTIO_BLK_T_GET_ID:
		virtq_write(&request->writable, blk->config->serial, VIRTIO_BLK_ID_BYTES);
		return 0;
	default:
		return -ENOTSUP;
	}
}

/* The status is the last writable byte, and the data is all before it. */
static void serve(struct blk_device *blk, const struct virtio_blk_outhdr *header,
		  struct virtq_request *request)
{
	uint64_t room = --request->writable.size;
	int ret = execute(blk, header, request);
	uint64_t written = room - request->writable.size + 1;
	uint8_t failure = ret == -ENOTSUP ? VIRTIO_BLK_S_UNSUPP : VIRTIO_BLK_S_IOERR;

	/* A transfer that was cut short can just be made again. */
	if (ret == -ERESTART) {
		virtio_put_back(&blk->virtio, 0);
		return;
	}
	while (request->writable.size)
		virtq_take(&request->writable, UINT32_MAX);
	*request->writable.segments->bytes = ret ? failure : VIRTIO_BLK_S_OK;
	virtio_complete(&blk->virtio, 0, request->head, MIN(written, UINT32_MAX));
}

static uint64_t work(struct virtio_device *device)
{
	struct virtio_blk_outhdr header;
	struct virtq_request request;

	while (!device->frozen && virtio_next(device, 0, &request)) {
		if (!request.writable.size ||
		    copy_from_guest(device->guest, &request.readable, &header, sizeof(header))) {
			virtio_fail(device, "a request lacks its header or its status");
			break;
		}
		serve(blk_of(device), &header, &request);
	}
	return NEVER;
}

struct disk_image *virtio_blk_image(struct virtio_device *device)
{
	return &blk_of(device)->image;
}

static void read_config(struct virtio_device *device, void *config)
{
	const struct virtio_blk_config values = {
		.capacity = blk_of(device)->image.file.size_bytes / SECTOR_BYTES,
		.seg_max = VIRTQ_MAX_SIZE - 2,
		.blk_size = blk_of(device)->image.sector_bytes,
		.max_discard_sectors = GIB / SECTOR_BYTES,
		.max_discard_seg = MAX_DISCARD_SEGMENTS,
		.discard_sector_alignment = PAGE_BYTES / SECTOR_BYTES,
	};

	memcpy(config, &values, MIN(sizeof(values), VIRTIO_MAX_CONFIG_BYTES));
}

static void release(struct virtio_device *device)
{
	struct blk_device *blk = blk_of(device);

	if (blk->bounces)
		bounce_detach(guest_pool(device->guest));
	disk_image_close(&blk->image);
	free(blk->buffer);
}

int virtio_blk_create(struct guest *guest, const struct disk_config *config,
		      struct virtio_device **device, struct error *error)
{
	static const struct virtio_type type = {
		.id = VIRTIO_ID_BLOCK,
		.name = "blk",
		.nr_queues = 1,
		.read_config = read_config,
		.work = work,
		.release = release,
	};
	uint64_t features = BIT(VIRTIO_BLK_F_SEG_MAX) | BIT(VIRTIO_BLK_F_BLK_SIZE) |
			    BIT(VIRTIO_BLK_F_FLUSH) | VIRTQ_FAST_FEATURES |
			    (config->read_only ? BIT(VIRTIO_BLK_F_RO) : BIT(VIRTIO_BLK_F_DISCARD));
	struct blk_device *blk = virtio_create(&type, sizeof(*blk), guest, features);
	int ret = disk_image_open(&blk->image, config, error);

	blk->config = config;
	if (!ret && config->direct)
		ret = bounce_attach(guest_pool(guest), error);
	blk->bounces = !ret && config->direct;
	if (ret) {
		virtio_destroy(&blk->virtio);
		return ret;
	}
	blk->buffer = must(aligned_alloc(PAGE_BYTES, CHUNK_BYTES));
	*device = &blk->virtio;
	return 0;
}
