/* The registers of the virtio-mmio transport. All of this runs on vCPU threads. */
#include <linux/virtio_config.h>
#include <linux/virtio_mmio.h>

#include "devices/virtio/device.h"

#define MAGIC 0x74726976  /* "virt" */
#define VENDOR 0x79647562 /* "budy" */
#define VERSION 2

static bool queue_exists(const struct virtio_device *device)
{
	return device->registers.queue_select < device->type->nr_queues;
}

static uint64_t read_config(struct virtio_device *device, uint64_t offset, unsigned size)
{
	_Alignas(uint64_t) uint8_t config[VIRTIO_MAX_CONFIG_BYTES] = { 0 };
	uint64_t value = 0;

	if (device->type->read_config && offset + size <= sizeof(config)) {
		device->type->read_config(device, config);
		memcpy(&value, config + offset, size);
	}
	return value;
}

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
		return r->device_features_select < 2
			       ? device->offered_features >> 32 * r->device_features_select
			       : 0;
	case VIRTIO_MMIO_QUEUE_NUM_MAX:
		return queue_exists(device) ? VIRTQ_MAX_SIZE : 0;
	case VIRTIO_MMIO_QUEUE_READY:
		return queue_exists(device) && r->ready[r->queue_select];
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
	struct virtio_device *device = context;

	pthread_mutex_lock(&device->registers_lock);
	uint64_t value = offset >= VIRTIO_MMIO_CONFIG
				 ? read_config(device, offset - VIRTIO_MMIO_CONFIG, size)
				 : read_register(device, offset);

	pthread_mutex_unlock(&device->registers_lock);
	return value;
}

static void set_half(uint64_t *word, unsigned half, uint32_t value)
{
	if (half == 0)
		*word = (*word & ~(uint64_t)UINT32_MAX) | value;
	else if (half == 1)
		*word = (uint64_t)value << 32 | (uint32_t)*word;
}

static void reset(struct virtio_device *device)
{
	if (device->type->reset)
		device->type->reset(device);
	device->registers = (struct virtio_registers){ 0 };
	memset(device->queues, 0, sizeof(device->queues));
	device->features = 0;
	device->interrupt_status = 0;
	device->status = 0;
}

/* Bits are only ever added, until a reset. */
static void write_status(struct virtio_device *device, uint8_t value)
{
	uint64_t features = device->registers.driver_features;
	uint32_t added = value & ~device->status & ~VIRTIO_CONFIG_S_NEEDS_RESET;

	if (!value) {
		reset(device);
		return;
	}
	if ((features & ~device->offered_features) || !(features & BIT(VIRTIO_F_VERSION_1)))
		added &= ~VIRTIO_CONFIG_S_FEATURES_OK;
	if (added & VIRTIO_CONFIG_S_FEATURES_OK)
		device->features = features;
	if (!device->features)
		added &= ~VIRTIO_CONFIG_S_DRIVER_OK;
	device->status |= added;
	if (!(added & VIRTIO_CONFIG_S_DRIVER_OK))
		return;
	device->had_driver = true;
	if (device->type->activate)
		device->type->activate(device);
	/* Drivers fill their queues, and kick them, before they say that they are ready. */
	doorbell_ring(device->kick_doorbell);
}

static void write_queue_ready(struct virtio_device *device, bool ready)
{
	struct virtio_registers *r = &device->registers;
	struct virtq *queue = &device->queues[r->queue_select];
	const char *problem = NULL;

	if (!ready)
		queue->size = 0;
	else if (!queue->size)
		problem = virtq_init(queue, device->guest, &r->layouts[r->queue_select],
				     device->features);
	if (problem)
		virtio_fail(device, problem);
	r->ready[r->queue_select] = queue->size;
}

static void write_queue_layout(struct virtq_layout *layout, uint64_t offset, uint32_t value)
{
	if (offset == VIRTIO_MMIO_QUEUE_NUM)
		layout->size = value;
	else if (offset == VIRTIO_MMIO_QUEUE_DESC_LOW || offset == VIRTIO_MMIO_QUEUE_DESC_HIGH)
		set_half(&layout->descriptors, offset == VIRTIO_MMIO_QUEUE_DESC_HIGH, value);
	else if (offset == VIRTIO_MMIO_QUEUE_AVAIL_LOW || offset == VIRTIO_MMIO_QUEUE_AVAIL_HIGH)
		set_half(&layout->available, offset == VIRTIO_MMIO_QUEUE_AVAIL_HIGH, value);
	else if (offset == VIRTIO_MMIO_QUEUE_USED_LOW || offset == VIRTIO_MMIO_QUEUE_USED_HIGH)
		set_half(&layout->used, offset == VIRTIO_MMIO_QUEUE_USED_HIGH, value);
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
		set_half(&r->driver_features, r->driver_features_select, value);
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
	case VIRTIO_MMIO_QUEUE_READY:
		/* Waits for the request in hand, so that none is completed after a reset. */
		pthread_mutex_lock(&device->work_lock);
		if (offset == VIRTIO_MMIO_STATUS)
			write_status(device, value);
		else if (queue_exists(device))
			write_queue_ready(device, value);
		pthread_mutex_unlock(&device->work_lock);
		break;
	default:
		if (queue_exists(device))
			write_queue_layout(&r->layouts[r->queue_select], offset, value);
	}
}

static void mmio_write(void *context, uint64_t offset, unsigned size, uint64_t value)
{
	struct virtio_device *device = context;

	if (size != sizeof(uint32_t))
		return;
	pthread_mutex_lock(&device->registers_lock);
	if (offset < VIRTIO_MMIO_CONFIG)
		write_register(device, offset, value);
	else if (device->type->write_config)
		device->type->write_config(device, offset - VIRTIO_MMIO_CONFIG, value);
	pthread_mutex_unlock(&device->registers_lock);
}

const struct bus_ops virtio_mmio_ops = { mmio_read, mmio_write };
