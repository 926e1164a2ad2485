#include "guest/exerciser/virtio.h"

#include <linux/virtio_config.h>
#include <linux/virtio_mmio.h>

#include "guest/exerciser/clock.h"
#include "guest/exerciser/cpu.h"
#include "guest/exerciser/lib.h"

#define MMIO_MAGIC 0x74726976
#define STATUS_FOUND (VIRTIO_CONFIG_S_ACKNOWLEDGE | VIRTIO_CONFIG_S_DRIVER)
#define STATUS_NEGOTIATED (STATUS_FOUND | VIRTIO_CONFIG_S_FEATURES_OK)

static uint64_t announced[32];
static unsigned nr_announced;

uint32_t virtio_read(const struct virtio_device *device, unsigned offset)
{
	return *(volatile uint32_t *)physical_to_pointer(device->base + offset);
}

void virtio_write(const struct virtio_device *device, unsigned offset, uint32_t value)
{
	compiler_barrier();
	*(volatile uint32_t *)physical_to_pointer(device->base + offset) = value;
}

void virtio_write_address(const struct virtio_device *device, unsigned low_offset, uint64_t address)
{
	virtio_write(device, low_offset, address);
	virtio_write(device, low_offset + 4, address >> 32);
}

void virtio_announce(const char *description)
{
	const char *at = strchr(description, '@');
	uint64_t base;

	if (at && scan_number(at + 1, &base) && base < IDENTITY_MAP_BYTES &&
	    nr_announced < ARRAY_SIZE(announced))
		announced[nr_announced++] = base;
}

bool virtio_next(struct virtio_device *device, unsigned *cursor)
{
	while (*cursor < nr_announced) {
		*device = (struct virtio_device){ .base = announced[(*cursor)++] };
		if (virtio_read(device, VIRTIO_MMIO_MAGIC_VALUE) == MMIO_MAGIC &&
		    virtio_read(device, VIRTIO_MMIO_VERSION) == 2)
			device->id = virtio_read(device, VIRTIO_MMIO_DEVICE_ID);
		if (device->id)
			return true;
	}
	return false;
}

bool virtio_find(struct virtio_device *device, uint32_t device_id, uint64_t index)
{
	for (unsigned cursor = 0; virtio_next(device, &cursor);)
		if (device->id == device_id && !index--)
			return true;
	return false;
}

bool virtio_negotiate(struct virtio_device *device, uint64_t wanted_features)
{
	wanted_features |= 1ULL << VIRTIO_F_VERSION_1;
	virtio_reset(device);
	virtio_write(device, VIRTIO_MMIO_STATUS, VIRTIO_CONFIG_S_ACKNOWLEDGE);
	virtio_write(device, VIRTIO_MMIO_STATUS, STATUS_FOUND);

	device->features = 0;
	for (unsigned half = 0; half < 2; half++) {
		virtio_write(device, VIRTIO_MMIO_DEVICE_FEATURES_SEL, half);

		uint64_t agreed = virtio_read(device, VIRTIO_MMIO_DEVICE_FEATURES) &
				  wanted_features >> 32 * half;

		virtio_write(device, VIRTIO_MMIO_DRIVER_FEATURES_SEL, half);
		virtio_write(device, VIRTIO_MMIO_DRIVER_FEATURES, agreed);
		device->features |= agreed << 32 * half;
	}
	virtio_write(device, VIRTIO_MMIO_STATUS, STATUS_NEGOTIATED);
	return virtio_has(device, VIRTIO_F_VERSION_1) &&
	       virtio_read(device, VIRTIO_MMIO_STATUS) == STATUS_NEGOTIATED;
}

void virtio_start(const struct virtio_device *device)
{
	virtio_write(device, VIRTIO_MMIO_STATUS, STATUS_NEGOTIATED | VIRTIO_CONFIG_S_DRIVER_OK);
}

void virtio_reset(const struct virtio_device *device)
{
	uint64_t start_ns = clock_ns();

	virtio_write(device, VIRTIO_MMIO_STATUS, 0);
	while (virtio_read(device, VIRTIO_MMIO_STATUS))
		clock_relax(start_ns);
}

uint32_t virtio_config_read(const struct virtio_device *device, unsigned offset)
{
	return virtio_read(device, VIRTIO_MMIO_CONFIG + offset);
}

void virtio_config_write(const struct virtio_device *device, unsigned offset, uint32_t value)
{
	virtio_write(device, VIRTIO_MMIO_CONFIG + offset, value);
}

bool virtqueue_init(struct virtqueue *queue, const struct virtio_device *device, unsigned number)
{
	*queue = (struct virtqueue){
		.available.flags = VRING_AVAIL_F_NO_INTERRUPT,
		.device = device,
		.number = number,
	};
	virtio_write(device, VIRTIO_MMIO_QUEUE_SEL, number);
	if (virtio_read(device, VIRTIO_MMIO_QUEUE_NUM_MAX) < VIRTQUEUE_SIZE)
		return false;
	virtio_write(device, VIRTIO_MMIO_QUEUE_NUM, VIRTQUEUE_SIZE);
	virtio_write_address(device, VIRTIO_MMIO_QUEUE_DESC_LOW, (uint64_t)queue->descriptors);
	virtio_write_address(device, VIRTIO_MMIO_QUEUE_AVAIL_LOW, (uint64_t)&queue->available);
	virtio_write_address(device, VIRTIO_MMIO_QUEUE_USED_LOW, (uint64_t)&queue->used);
	virtio_write(device, VIRTIO_MMIO_QUEUE_READY, 1);
	return true;
}

const char *virtio_open(struct virtio_device *device, struct virtqueue *queue, uint32_t device_id,
			uint64_t index, uint64_t wanted_features)
{
	if (!virtio_find(device, device_id, index))
		return "no device";
	if (!virtio_negotiate(device, wanted_features))
		return "features refused";
	if (!virtqueue_init(queue, device, 0))
		return "queue missing or too small";
	virtio_start(device);
	return NULL;
}

void virtqueue_describe(struct virtqueue *queue, const struct virtio_buffer *buffers,
			unsigned count)
{
	for (unsigned i = 0; i < count; i++) {
		queue->descriptors[i] = (struct vring_desc){
			.addr = buffers[i].address,
			.len = buffers[i].size_bytes,
			.flags = (buffers[i].device_writes ? VRING_DESC_F_WRITE : 0) |
				 (i + 1 < count ? VRING_DESC_F_NEXT : 0),
			.next = i + 1 < count ? i + 1 : 0,
		};
	}
}

void virtqueue_offer(struct virtqueue *queue, uint16_t head)
{
	queue->available.ring[queue->available.index % VIRTQUEUE_SIZE] = head;
	compiler_barrier();
	queue->available.index++;
	virtio_write(queue->device, VIRTIO_MMIO_QUEUE_NOTIFY, queue->number);
}

void virtqueue_submit(struct virtqueue *queue, const struct virtio_buffer *buffers, unsigned count)
{
	virtqueue_describe(queue, buffers, count);
	virtqueue_offer(queue, 0);
}

bool virtqueue_idle(const struct virtqueue *queue)
{
	bool idle = queue->used.index == queue->available.index;

	compiler_barrier();
	return idle;
}

uint32_t virtqueue_call(struct virtqueue *queue, const struct virtio_buffer *buffers,
			unsigned count)
{
	virtqueue_submit(queue, buffers, count);

	uint64_t start_ns = clock_ns();

	while (!virtqueue_idle(queue))
		clock_relax(start_ns);
	return queue->used.ring[(uint16_t)(queue->used.index - 1) % VIRTQUEUE_SIZE].len;
}
