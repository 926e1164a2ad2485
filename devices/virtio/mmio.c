#include "devices/virtio/mmio.h"

#include <linux/virtio_mmio.h>

#include "devices/virtio/registers.h"

#define MAGIC 0x74726976  /* "virt" */
#define VENDOR 0x79647562 /* "budy" */
#define VERSION 2

static uint32_t read_register(struct virtio_device *device, uint64_t offset)
{
	const struct virtio_registers *r = &device->registers;

	switch (offset) {
	case VIRTIO_MMIO_MAGIC_VALUE:
		return MAGIC;
	case VIRTIO_MMIO_VERSION:
		return VERSION;
	case VIRTIO_MMIO_DEVICE_ID:
		return device->type->id;
	case VIRTIO_MMIO_VENDOR_ID:
		return VENDOR;
	case VIRTIO_MMIO_DEVICE_FEATURES:
		return virtio_get_half(device->offered_features, r->device_features_select);
	case VIRTIO_MMIO_QUEUE_NUM_MAX:
		return virtio_queue_exists(device) ? VIRTQ_MAX_SIZE : 0;
	case VIRTIO_MMIO_QUEUE_READY:
		return virtio_queue_exists(device) && r->ready[r->queue_select];
	case VIRTIO_MMIO_INTERRUPT_STATUS:
		return device->interrupt_status;
	case VIRTIO_MMIO_STATUS:
		return device->status;
	case VIRTIO_MMIO_SHM_LEN_LOW:
	case VIRTIO_MMIO_SHM_LEN_HIGH:
		return UINT32_MAX; /* there is no shared memory */
	default:
		return 0;
	}
}

static uint64_t mmio_read(void *context, uint64_t offset, unsigned size)
{
	struct virtio_device *device = ((struct virtio_mmio *)context)->device;

	pthread_mutex_lock(&device->registers_lock);
	uint64_t value = offset >= VIRTIO_MMIO_CONFIG
				 ? virtio_read_config(device, offset - VIRTIO_MMIO_CONFIG, size)
				 : read_register(device, offset);

	pthread_mutex_unlock(&device->registers_lock);
	return value;
}

static void write_queue_layout(struct virtq_layout *layout, uint64_t offset, uint32_t value)
{
	if (offset == VIRTIO_MMIO_QUEUE_NUM)
		layout->size = value;
	else if (offset == VIRTIO_MMIO_QUEUE_DESC_LOW || offset == VIRTIO_MMIO_QUEUE_DESC_HIGH)
		virtio_set_half(&layout->descriptors, offset == VIRTIO_MMIO_QUEUE_DESC_HIGH, value);
	else if (offset == VIRTIO_MMIO_QUEUE_AVAIL_LOW || offset == VIRTIO_MMIO_QUEUE_AVAIL_HIGH)
		virtio_set_half(&layout->available, offset == VIRTIO_MMIO_QUEUE_AVAIL_HIGH, value);
	else if (offset == VIRTIO_MMIO_QUEUE_USED_LOW || offset == VIRTIO_MMIO_QUEUE_USED_HIGH)
		virtio_set_half(&layout->used, offset == VIRTIO_MMIO_QUEUE_USED_HIGH, value);
}

static void write_register(struct virtio_device *device, uint64_t offset, uint32_t value)
{
	struct virtio_registers *r = &device->registers;

	switch (offset) {
	case VIRTIO_MMIO_DEVICE_FEATURES_SEL:
		r->device_features_select = value;
		break;
	case VIRTIO_MMIO_DRIVER_FEATURES_SEL:
		r->driver_features_select = value;
		break;
	case VIRTIO_MMIO_DRIVER_FEATURES:
		virtio_set_half(&r->driver_features, r->driver_features_select, value);
		break;
	case VIRTIO_MMIO_QUEUE_SEL:
		r->queue_select = value;
		break;
	case VIRTIO_MMIO_QUEUE_NOTIFY:
		doorbell_ring(device->kick_doorbell);
		break;
	case VIRTIO_MMIO_INTERRUPT_ACK:
		device->interrupt_status &= ~value;
		break;
	case VIRTIO_MMIO_STATUS:
		virtio_write_status(device, value);
		break;
	case VIRTIO_MMIO_QUEUE_READY:
		virtio_write_queue_ready(device, value);
		break;
	default:
		if (virtio_queue_exists(device))
			write_queue_layout(&r->layouts[r->queue_select], offset, value);
	}
}

static void mmio_write(void *context, uint64_t offset, unsigned size, uint64_t value)
{
	struct virtio_device *device = ((struct virtio_mmio *)context)->device;

	if (size != sizeof(uint32_t))
		return;
	pthread_mutex_lock(&device->registers_lock);
	if (offset < VIRTIO_MMIO_CONFIG)
		write_register(device, offset, value);
	else
		virtio_write_config(device, offset - VIRTIO_MMIO_CONFIG, size, value);
	pthread_mutex_unlock(&device->registers_lock);
}

const struct bus_ops virtio_mmio_ops = { mmio_read, mmio_write };

static void interrupt(void *transport, unsigned source)
{
	(void)source;
	doorbell_ring(((struct virtio_mmio *)transport)->irq_doorbell);
}

int virtio_mmio_init(struct virtio_mmio *mmio, struct virtio_device *device, struct error *error)
{
	mmio->device = device;
	device->interrupt = interrupt;
	device->transport = mmio;
	return doorbell_create(&mmio->irq_doorbell, error);
}

void virtio_mmio_transfer(struct virtio_mmio *mmio, struct codec *codec)
{
	virtio_transfer(mmio->device, codec);
	/* KVM takes a doorbell in its own time, so the interrupt may have been on its way. */
	if (codec->loading && mmio->device->interrupt_status)
		doorbell_ring(mmio->irq_doorbell);
}
