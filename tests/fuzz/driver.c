#include "tests/fuzz/driver.h"

#include <linux/virtio_config.h>
#include <linux/virtio_mmio.h>

#include "devices/virtio/mmio.h"

#define MAX_STEPS 128
#define MAX_CHAIN 8
/* Each queue has this much from address 0 on, for its descriptors and then its two rings. */
#define QUEUE_BYTES 0x2000
#define AVAILABLE_OFFSET 0x1000
#define USED_OFFSET 0x1400

struct driver {
	struct virtio_device *device;
	uint32_t queue_size;
	uint16_t next_descriptor[VIRTIO_MAX_QUEUES], next_available[VIRTIO_MAX_QUEUES];
};

static void set(struct driver *driver, uint64_t offset, uint32_t value)
{
	virtio_mmio_ops.write(driver->device->transport, offset, sizeof(value), value);
}

static uint32_t get(struct driver *driver, uint64_t offset)
{
	return virtio_mmio_ops.read(driver->device->transport, offset, sizeof(uint32_t));
}

/* Writes as a vCPU would, through a fault. A large guest keeps to what its pool can back. */
static void poke(struct driver *driver, uint64_t address, const void *data, size_t size)
{
	void *span = guest_span(driver->device->guest, address, size);

	if (span && address < SMALL_GUEST_PAGES * PAGE_BYTES)
		memcpy(span, data, size);
}

static void set_up_queue(struct driver *driver, unsigned queue)
{
	static const uint8_t zeros[QUEUE_BYTES];
	uint32_t base = queue * QUEUE_BYTES;

	poke(driver, base, zeros, sizeof(zeros));
	set(driver, VIRTIO_MMIO_QUEUE_SEL, queue);
	set(driver, VIRTIO_MMIO_QUEUE_NUM, driver->queue_size);
	set(driver, VIRTIO_MMIO_QUEUE_DESC_LOW, base);
	set(driver, VIRTIO_MMIO_QUEUE_AVAIL_LOW, base + AVAILABLE_OFFSET);
	set(driver, VIRTIO_MMIO_QUEUE_USED_LOW, base + USED_OFFSET);
	set(driver, VIRTIO_MMIO_QUEUE_READY, 1);
	assert(get(driver, VIRTIO_MMIO_QUEUE_READY));
}

/* Whatever came before, a reset must bring the device back. */
static void start(struct driver *driver, struct input *input)
{
	uint32_t status =
		VIRTIO_CONFIG_S_ACKNOWLEDGE | VIRTIO_CONFIG_S_DRIVER | VIRTIO_CONFIG_S_FEATURES_OK;
	uint64_t wanted = ~take(input, 4), queue_size = BIT(take(input, 1) % 16);

	*driver = (struct driver){ driver->device, MIN(queue_size, VIRTQ_MAX_SIZE) };
	set(driver, VIRTIO_MMIO_STATUS, 0);
	for (unsigned half = 0; half < 2; half++) {
		set(driver, VIRTIO_MMIO_DEVICE_FEATURES_SEL, half);
		set(driver, VIRTIO_MMIO_DRIVER_FEATURES_SEL, half);
		set(driver, VIRTIO_MMIO_DRIVER_FEATURES,
		    get(driver, VIRTIO_MMIO_DEVICE_FEATURES) & wanted >> 32 * half);
	}
	set(driver, VIRTIO_MMIO_STATUS, status);
	for (unsigned queue = 0; queue < driver->device->type->nr_queues; queue++)
		set_up_queue(driver, queue);
	status |= VIRTIO_CONFIG_S_DRIVER_OK;
	set(driver, VIRTIO_MMIO_STATUS, status);
	assert(get(driver, VIRTIO_MMIO_STATUS) == status);
}

static void submit(struct driver *driver, struct input *input)
{
	unsigned queue = take(input, 1) % driver->device->type->nr_queues;
	uint64_t base = queue * QUEUE_BYTES, ring = base + AVAILABLE_OFFSET;
	uint16_t head = driver->next_descriptor[queue], index = head;

	for (unsigned left = take(input, 1) % (MAX_CHAIN + 1); left--;) {
		struct vring_desc descriptor = { .next = (index + 1) % driver->queue_size };

		descriptor.addr = take(input, 8);
		descriptor.len = take(input, 4);
		descriptor.flags = take(input, 1) | (left ? VRING_DESC_F_NEXT : 0);
		struct input data = take_bytes(input, take(input, 1));

		poke(driver, descriptor.addr, data.bytes, data.size);
		poke(driver, base + index * sizeof(descriptor), &descriptor, sizeof(descriptor));
		index = descriptor.next;
	}
	driver->next_descriptor[queue] = index;

	unsigned slot = driver->next_available[queue]++ % driver->queue_size;

	poke(driver, ring + sizeof(struct vring_avail) + slot * sizeof(head), &head, sizeof(head));
	poke(driver, ring + offsetof(struct vring_avail, idx), &driver->next_available[queue],
	     sizeof(uint16_t));
	set(driver, VIRTIO_MMIO_QUEUE_NOTIFY, queue);
}

static void access_register(struct driver *driver, struct input *input, bool is_write)
{
	uint64_t offset = take(input, 2) % VIRTIO_MMIO_BYTES;
	unsigned size = (take(input, 1) + 7) % 8 + 1;

	if (is_write)
		virtio_mmio_ops.write(driver->device->transport, offset, size, take(input, 4));
	else
		virtio_mmio_ops.read(driver->device->transport, offset, size);
}

static void scribble(struct driver *driver, struct input *input)
{
	uint64_t address = take(input, 4) % (SMALL_GUEST_PAGES * PAGE_BYTES);
	struct input data = take_bytes(input, take(input, 1));

	poke(driver, address, data.bytes, data.size);
}

static void move(struct guest *guest, unsigned to)
{
	struct error error = { "" };
	uint64_t nr_moved = 0;

	succeeded(migrate_between_nodes(guest, !to, to, &nr_moved, NULL, &error), &error);
}

void drive(struct virtio_device *device, struct input *input, host_step_fn *host_step)
{
	struct driver driver = { device, VIRTQ_MAX_SIZE };
	struct virtio_mmio mmio;
	struct pollfd wake;
	struct error error;

	expect_success(virtio_mmio_init(&mmio, device, &error), &error);
	for (unsigned count = 0; count < MAX_STEPS && input->size; count++) {
		enum step step = take(input, 1) % NR_STEPS;

		if (step == STEP_START)
			start(&driver, input);
		else if (step == STEP_SUBMIT)
			submit(&driver, input);
		else if (step == STEP_WRITE || step == STEP_READ)
			access_register(&driver, input, step == STEP_WRITE);
		else if (step == STEP_POKE)
			scribble(&driver, input);
		else if (step == STEP_MOVE)
			move(device->guest, take(input, 1) % 2);
		else if (step == STEP_HOST && host_step)
			host_step(device, input);
		else
			virtio_work(device, &wake);
	}
	virtio_work(device, &wake);
	virtio_destroy(device);
	close_fd(mmio.irq_doorbell);
}
