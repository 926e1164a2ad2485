#include "devices/virtio/registers.h"

#include <linux/virtio_config.h>

uint32_t virtio_get_half(uint64_t word, uint32_t half)
{
	return half < 2 ? word >> 32 * half : 0;
}

void virtio_set_half(uint64_t *word, uint32_t half, uint32_t value)
{
	if (half == 0)
		*word = (*word & ~(uint64_t)UINT32_MAX) | value;
	else if (half == 1)
		*word = (uint64_t)value << 32 | (uint32_t)*word;
}

uint64_t virtio_read_config(struct virtio_device *device, uint64_t offset, unsigned size)
{
	_Alignas(uint64_t) uint8_t config[VIRTIO_MAX_CONFIG_BYTES] = { 0 };
	uint64_t value = 0;

	if (device->type->read_config && offset + size <= sizeof(config)) {
		device->type->read_config(device, config);
		memcpy(&value, config + offset, size);
	}
	return value;
}

void virtio_write_config(struct virtio_device *device, uint64_t offset, unsigned size,
			 uint32_t value)
{
	if (device->type->write_config && size == sizeof(value))
		device->type->write_config(device, offset, value);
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

void virtio_write_status(struct virtio_device *device, uint8_t value)
{
	pthread_mutex_lock(&device->work_lock);
	write_status(device, value);
	pthread_mutex_unlock(&device->work_lock);
}

void virtio_write_queue_ready(struct virtio_device *device, bool ready)
{
	struct virtio_registers *r = &device->registers;
	const char *problem = NULL;

	if (!virtio_queue_exists(device))
		return;

	struct virtq *queue = &device->queues[r->queue_select];

	pthread_mutex_lock(&device->work_lock);
	if (!ready)
		queue->size = 0;
	else if (!queue->size)
		problem = virtq_init(queue, device->guest, &r->layouts[r->queue_select],
				     device->features);
	if (problem)
		virtio_fail(device, problem);
	r->ready[r->queue_select] = queue->size;
	pthread_mutex_unlock(&device->work_lock);
}
