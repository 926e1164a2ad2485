/* A virtio device in a snapshot, whatever its transport. */
#include <linux/virtio_config.h>

#include "devices/virtio/device.h"

bool virtio_is_at_rest(struct virtio_device *device)
{
	assert(device->frozen);
	if (pthread_mutex_trylock(&device->work_lock))
		return false;
	pthread_mutex_unlock(&device->work_lock);
	return true;
}

static void transfer_layout(struct virtq_layout *layout, struct codec *codec)
{
	codec_number(codec, layout->size, 4);
	codec_number(codec, layout->descriptors, 8);
	codec_number(codec, layout->available, 8);
	codec_number(codec, layout->used, 8);
}

/* A driver may have written other values to the registers since it made the queue ready. */
static void transfer_queue(struct virtio_device *device, struct virtq *queue, struct codec *codec)
{
	struct virtq_layout layout = queue->layout;

	transfer_layout(&layout, codec);

	uint64_t features = codec_value(codec, queue->has_indirect, 1, 1)
			    << VIRTIO_RING_F_INDIRECT_DESC;

	features |= codec_value(codec, queue->has_event_index, 1, 1) << VIRTIO_RING_F_EVENT_IDX;
	if (codec->loading)
		codec_require(codec, !virtq_init(queue, device->guest, &layout, features),
			      "a queue is malformed");
	codec_number(codec, queue->next_available, 2);
	codec_number(codec, queue->next_used, 2);
	codec_number(codec, queue->published_used, 2);
}

static void transfer_features(struct virtio_device *device, struct codec *codec)
{
	uint64_t possible = device->offered_features | device->type->optional_features;

	codec_number(codec, device->offered_features, 8);
	codec_number(codec, device->registers.driver_features, 8);
	codec_number(codec, device->features, 8);
	codec_require(codec, !((device->offered_features | device->features) & ~possible),
		      "a device has features that it cannot have");
}

void virtio_transfer(struct virtio_device *device, struct codec *codec)
{
	struct virtio_registers *r = &device->registers;
	const struct virtio_type *type = device->type;

	assert(device->frozen);
	pthread_mutex_lock(&device->registers_lock);
	pthread_mutex_lock(&device->work_lock);
	codec_require(codec, codec_value(codec, type->id, 4, UINT32_MAX) == type->id,
		      "a device is of another type");
	transfer_features(device, codec);
	codec_number(codec, device->status, 1);
	codec_number(codec, device->interrupt_status, 1);
	codec_flag(codec, device->had_driver);
	codec_number(codec, r->device_features_select, 4);
	codec_number(codec, r->driver_features_select, 4);
	codec_number(codec, r->queue_select, 4);
	for (unsigned i = 0; i < type->nr_queues; i++) {
		transfer_layout(&r->layouts[i], codec);
		codec_flag(codec, r->ready[i]);
		if (r->ready[i])
			transfer_queue(device, &device->queues[i], codec);
	}
	if (codec->loading && (device->status & VIRTIO_CONFIG_S_DRIVER_OK) && type->activate)
		type->activate(device);
	if (type->transfer)
		type->transfer(device, codec);
	pthread_mutex_unlock(&device->work_lock);
	pthread_mutex_unlock(&device->registers_lock);
}
