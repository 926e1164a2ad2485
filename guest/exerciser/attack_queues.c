/* Attacks on virtqueues, which apply to every type of device. */
#include <linux/virtio_mmio.h>

#include "guest/exerciser/attack.h"
#include "guest/exerciser/lib.h"

#define FLOOD_NOTIFICATIONS 128

static const unsigned ring_registers[] = { VIRTIO_MMIO_QUEUE_DESC_LOW, VIRTIO_MMIO_QUEUE_AVAIL_LOW,
					   VIRTIO_MMIO_QUEUE_USED_LOW };

enum outcome attack_loop(struct attack *attack)
{
	struct virtqueue *queue = attack_pick_queue(attack);
	unsigned length = 1 + attack->round % VIRTQUEUE_SIZE;
	uint16_t flags = VRING_DESC_F_NEXT | (attack_below(attack, 2) ? VRING_DESC_F_WRITE : 0);

	/* The buffers are valid and all go one way, so that the loop is the only fault. */
	for (unsigned i = 0; i < length; i++)
		queue->descriptors[i] =
			(struct vring_desc){ (uint64_t)attack->arena->data, 16, flags, i + 1 };
	queue->descriptors[length - 1].next = attack_below(attack, length);
	virtqueue_offer(queue, 0);
	return attack_await(attack, queue);
}

/* An aligned address from which 32 bytes are not all RAM. */
static uint64_t bad_address(struct attack *attack)
{
	const uint64_t addresses[] = {
		attack_ram_end(false),
		attack_ram_end(false) - 16,
		attack_ram_end(true),
		attack_ram_end(true) - 16,
		IDENTITY_MAP_BYTES - 16,
		attack->device.base,
		-16ULL,
		(uint64_t)attack->arena->data | 1ULL << (41 + attack_below(attack, 23)),
	};

	return addresses[attack_below(attack, ARRAY_SIZE(addresses))];
}

static uint16_t bad_index(struct attack *attack)
{
	if (!attack_below(attack, 2))
		return VIRTQUEUE_SIZE;
	return VIRTQUEUE_SIZE + attack_below(attack, UINT16_MAX + 1 - VIRTQUEUE_SIZE);
}

static uint32_t bad_queue_size(struct attack *attack)
{
	uint32_t max = virtio_read(&attack->device, VIRTIO_MMIO_QUEUE_NUM_MAX);
	const uint32_t sizes[] = { 0,         3,       VIRTQUEUE_SIZE - 1,       max + 1,
				   max * 2,   0x10000, 0x10000 + VIRTQUEUE_SIZE, 1U << 31,
				   UINT32_MAX };

	return sizes[attack_below(attack, ARRAY_SIZE(sizes))];
}

static void set_ready(const struct virtqueue *queue, bool ready)
{
	virtio_write(queue->device, VIRTIO_MMIO_QUEUE_SEL, queue->number);
	virtio_write(queue->device, VIRTIO_MMIO_QUEUE_READY, ready);
}

/* Nothing is offered afterwards: a device that took the layout would find garbage in it. */
static enum outcome spoil_layout(struct attack *attack, const struct virtqueue *queue)
{
	unsigned ring = ring_registers[attack_below(attack, ARRAY_SIZE(ring_registers))];

	set_ready(queue, false);
	if (attack->round % 3 == 0)
		virtio_write(queue->device, VIRTIO_MMIO_QUEUE_NUM, bad_queue_size(attack));
	else if (attack->round % 3 == 1)
		virtio_write_address(queue->device, ring, bad_address(attack));
	else
		virtio_write_address(queue->device, ring, (uint64_t)attack->arena->empty_ring + 1);
	set_ready(queue, true);
	return attack_outcome(attack);
}

enum outcome attack_range(struct attack *attack)
{
	struct virtqueue *queue = attack_pick_queue(attack);
	struct vring_desc *victim =
		&queue->descriptors[attack_below(attack, attack_describe_valid(attack, queue))];
	uint16_t head = 0;

	switch (attack->round % 10) {
	case 0:
		head = bad_index(attack);
		break;
	case 1:
		victim->flags |= VRING_DESC_F_NEXT;
		victim->next = bad_index(attack);
		break;
	case 2:
	case 3:
		victim->addr = bad_address(attack);
		victim->len = 32 << attack_below(attack, 16);
		break;
	case 4:
		victim->len =
			UINT32_MAX - attack_below(attack, 2) * attack_below(attack, victim->addr);
		break;
	case 5:
		victim->flags |= VRING_DESC_F_INDIRECT;
		victim->addr = (uint64_t)attack->arena->empty_ring;
		break;
	case 6:
		queue->available.index = min_u64(bad_index(attack), UINT16_MAX - 1);
		break;
	default:
		return spoil_layout(attack, queue);
	}
	virtqueue_offer(queue, head);
	return attack_await(attack, queue);
}

enum outcome attack_reset(struct attack *attack)
{
	struct virtqueue *queue = attack_pick_queue(attack);
	const struct virtio_device *device = &attack->device;

	attack_describe_valid(attack, queue);
	queue->available.index = attack_below(attack, VIRTQUEUE_SIZE);
	virtqueue_offer(queue, 0);
	/* Each read lets the device get a little further. */
	for (uint64_t reads = attack_below(attack, 8); reads; reads--)
		virtio_read(device, VIRTIO_MMIO_INTERRUPT_STATUS);

	switch (attack->round % 4) {
	case 0:
		virtio_reset(device);
		break;
	case 1:
		set_ready(queue, false);
		break;
	case 2:
		set_ready(queue, false);
		virtio_write(device, VIRTIO_MMIO_QUEUE_NUM, 1 << attack_below(attack, 6));
		set_ready(queue, true);
		break;
	default:
		virtio_write(device, VIRTIO_MMIO_QUEUE_SEL, queue->number);
		virtio_write(device, VIRTIO_MMIO_QUEUE_NUM, bad_queue_size(attack));
		virtio_write_address(device, VIRTIO_MMIO_QUEUE_USED_LOW, bad_address(attack));
		set_ready(queue, true);
	}
	virtio_write(device, VIRTIO_MMIO_QUEUE_NOTIFY, queue->number);
	return attack_outcome(attack);
}

enum outcome attack_flood(struct attack *attack)
{
	struct virtqueue *queue = attack_pick_queue(attack);

	attack_describe_valid(attack, queue);
	for (unsigned i = 0; i < FLOOD_NOTIFICATIONS; i++) {
		uint16_t nr_pending = queue->available.index - queue->used.index;

		/* Odd rounds keep the queue full; even ones notify with nothing to do. */
		if (attack->round % 2 && nr_pending < VIRTQUEUE_SIZE)
			virtqueue_offer(queue, 0);
		else
			virtio_write(&attack->device, VIRTIO_MMIO_QUEUE_NOTIFY,
				     i % 4 ? queue->number : attack_random(attack));
	}
	return attack_await(attack, queue);
}
