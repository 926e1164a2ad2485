#include "devices/virtio/device.h"

#include <linux/virtio_config.h>
#include <linux/virtio_mmio.h>

/* A restart makes new devices, so the guest has a limit too. */
#define MAX_LOGGED_ERRORS 3

void *virtio_create(const struct virtio_type *type, size_t size, struct guest *guest,
		    uint64_t features)
{
	struct virtio_device *device = zalloc(size);

	device->type = type;
	device->guest = guest;
	device->offered_features = features | BIT(VIRTIO_F_VERSION_1);
	device->kick_doorbell = -1;
	return device;
}

/* The bits of the status are the same on both transports. */
static void interrupt(struct virtio_device *device, unsigned source)
{
	device->interrupt_status |=
		source == VIRTIO_CONFIG_SOURCE ? VIRTIO_MMIO_INT_CONFIG : VIRTIO_MMIO_INT_VRING;
	device->interrupt(device->transport, source);
}

void virtio_config_changed(struct virtio_device *device)
{
	interrupt(device, VIRTIO_CONFIG_SOURCE);
}

static void log_error(struct virtio_device *device, const char *reason)
{
	struct guest *guest = device->guest;

	if (device->nr_logged_errors >= MAX_LOGGED_ERRORS)
		return;

	unsigned nr_left = guest_take_log_line(guest);
	bool last = ++device->nr_logged_errors == MAX_LOGGED_ERRORS || nr_left == 1;

	if (nr_left)
		pool_log(guest_pool(guest), "%s: virtio-%s needs a reset: %s%s",
			 guest_config(guest)->name, device->type->name, reason,
			 last ? " (no more will be logged)" : "");
}

void virtio_fail(struct virtio_device *device, const char *reason)
{
	device->status |= VIRTIO_CONFIG_S_NEEDS_RESET;
	virtio_config_changed(device);
	/* A dying guest's faults end with zeros, which look like malformed requests. */
	if (!guest_is_dying(device->guest))
		log_error(device, reason);
}

static bool is_live(const struct virtio_device *device)
{
	uint32_t state = VIRTIO_CONFIG_S_DRIVER_OK | VIRTIO_CONFIG_S_NEEDS_RESET;

	return (device->status & state) == VIRTIO_CONFIG_S_DRIVER_OK && !device->stopping;
}

bool virtio_has_request(const struct virtio_device *device, unsigned queue)
{
	return is_live(device) && device->budgets[queue] &&
	       virtq_has_request(&device->queues[queue]);
}

bool virtio_next(struct virtio_device *device, unsigned queue, struct virtq_request *request)
{
	if (!virtio_has_request(device, queue))
		return false;

	const char *problem = virtq_pop(&device->queues[queue], device->guest, request);

	/* A busy queue must leave room for the others, and for a reset. */
	if (!--device->budgets[queue])
		doorbell_ring(device->kick_doorbell);
	if (problem)
		virtio_fail(device, problem);
	return !problem;
}

void virtio_put_back(struct virtio_device *device, unsigned queue)
{
	device->queues[queue].next_available--;
	device->budgets[queue]++;
}

void virtio_publish(struct virtio_device *device, unsigned queue)
{
	if (virtq_publish(&device->queues[queue]))
		interrupt(device, queue);
}

void virtio_complete(struct virtio_device *device, unsigned queue, uint16_t head, uint32_t written)
{
	if (!device->queues[queue].size)
		return;
	virtq_push(&device->queues[queue], head, written);
	virtio_publish(device, queue);
}

void virtio_report(struct virtio_device *device, const struct host_error *error)
{
	if (device->on_host_error)
		device->on_host_error(device->context, error);
}

uint64_t virtio_work(struct virtio_device *device, struct pollfd *wake)
{
	uint64_t due_ms = NEVER;

	pthread_mutex_lock(&device->work_lock);
	for (unsigned queue = 0; queue < VIRTIO_MAX_QUEUES; queue++)
		device->budgets[queue] = VIRTQ_MAX_SIZE;
	device->wake = (struct pollfd){ .fd = -1 };
	if (is_live(device) && !device->frozen)
		due_ms = device->type->work(device);
	*wake = device->wake;
	pthread_mutex_unlock(&device->work_lock);
	return due_ms;
}

static void device_main(void *argument)
{
	struct virtio_device *device = argument;
	struct pollfd fds[] = { { device->kick_doorbell, POLLIN, 0 }, { -1, POLLIN, 0 } };
	uint64_t due_ms = NEVER;

	while (!device->stopping) {
		poll(fds, ARRAY_SIZE(fds), timeout_until(due_ms));
		doorbell_clear(device->kick_doorbell);
		due_ms = virtio_work(device, &fds[1]);
	}
}

int virtio_start(struct virtio_device *device, struct error *error)
{
	int ret = doorbell_create(&device->kick_doorbell, error);

	if (!ret)
		ret = thread_start(&device->thread, THREAD_DEVICE, device->type->name, device_main,
				   device, error);
	return ret;
}

void virtio_destroy(struct virtio_device *device)
{
	device->stopping = true;
	doorbell_ring(device->kick_doorbell);
	thread_join(&device->thread);
	if (device->type->release)
		device->type->release(device);
	close_fd(device->kick_doorbell);
	free(device);
}
