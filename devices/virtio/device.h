/*
 * What all virtio devices share, whatever their transport: registers, and a thread that does the
 * work.
 *
 * vCPU threads only touch registers. The device's thread serves the queues, and may wait in a fault
 * while it does; nothing outside this guest takes its locks. A malformed request marks the device
 * as needing a reset, and it then ignores its queues until it gets one.
 *
 * Lock order: registers_lock, work_lock, then those of the pool.
 */
#ifndef DEVICES_VIRTIO_DEVICE_H
#define DEVICES_VIRTIO_DEVICE_H

#include <poll.h>

#include "base/codec.h"
#include "base/thread.h"
#include "devices/virtio/queue.h"

#define VIRTIO_MAX_QUEUES 4
#define VIRTIO_MAX_CONFIG_BYTES 64
/* An interrupt's source is a queue's number, or this. */
#define VIRTIO_CONFIG_SOURCE VIRTIO_MAX_QUEUES

struct virtio_device;

struct virtio_type {
	uint32_t id;
	const char *name;
	unsigned nr_queues;
	uint64_t optional_features; /* that only some devices of this type offer, though all can */
	/* Only work() is required. The configuration is read and written under registers_lock. */
	void (*read_config)(struct virtio_device *device, void *config);
	void (*write_config)(struct virtio_device *device, uint64_t offset, uint32_t value);
	/* With both locks: the driver has become ready, or has reset the device. */
	void (*activate)(struct virtio_device *device);
	void (*reset)(struct virtio_device *device);
	/* With both locks: saves or loads what it has beyond its registers and queues. */
	void (*transfer)(struct virtio_device *device, struct codec *codec);
	/* On its thread, with work_lock. Returns when to be called again unprompted, or NEVER. */
	uint64_t (*work)(struct virtio_device *device);
	/* Once its thread has ended: frees the device's resources, but not the device itself. */
	void (*release)(struct virtio_device *device);
};

/* A call to the host that failed, such as a write to a disk's image. */
struct host_error {
	const char *name; /* of the file or tap; it lasts as long as the device's config */
	const char *operation;
	int code;
	bool is_disk, is_tap;
};

struct virtio_registers {
	uint32_t device_features_select, driver_features_select, queue_select;
	uint64_t driver_features;
	struct virtq_layout layouts[VIRTIO_MAX_QUEUES];
	bool ready[VIRTIO_MAX_QUEUES];
};

/* The first member of each kind of device. */
struct virtio_device {
	const struct virtio_type *type;
	struct guest *guest;
	uint64_t offered_features;
	int kick_doorbell;
	/* Set by the transport. Called on any of the guest's threads. */
	void (*interrupt)(void *transport, unsigned source);
	void *transport;
	struct thread thread;
	_Atomic uint32_t status, interrupt_status;
	_Atomic unsigned nr_logged_errors;
	_Atomic bool stopping;
	_Atomic bool frozen; /* work() is not called, and one that is under way should return */
	_Atomic bool had_driver;
	/* May be NULL. Called on the device's thread; must not block. */
	void (*on_host_error)(void *context, const struct host_error *error);
	void *context;

	pthread_mutex_t registers_lock;
	struct virtio_registers registers;

	pthread_mutex_t work_lock;
	uint64_t features; /* as negotiated */
	struct virtq queues[VIRTIO_MAX_QUEUES];
	struct pollfd wake; /* work() may set it, to be called again when that is ready */
	unsigned budgets[VIRTIO_MAX_QUEUES]; /* requests left for this call of work() */
};

/* Allocates size bytes that start with a struct virtio_device. */
void *virtio_create(const struct virtio_type *type, size_t size, struct guest *guest,
		    uint64_t features);
int virtio_start(struct virtio_device *device, struct error *error);
void virtio_destroy(struct virtio_device *device);
/* One call of work(), as the thread makes it. Returns when the next is due. */
uint64_t virtio_work(struct virtio_device *device, struct pollfd *wake);

/* Whether a frozen device has come to rest, and touches no memory any more. */
bool virtio_is_at_rest(struct virtio_device *device);
/* Saves or loads a device that is at rest. */
void virtio_transfer(struct virtio_device *device, struct codec *codec);

static inline bool virtio_has(const struct virtio_device *device, unsigned feature)
{
	return device->features & BIT(feature);
}

/*
 * The functions below are for work(). virtio_has_request() and virtio_next() return false when
 * there is nothing more to do for now.
 */
bool virtio_has_request(const struct virtio_device *device, unsigned queue);
bool virtio_next(struct virtio_device *device, unsigned queue, struct virtq_request *request);
/* Leaves the request that virtio_next() has just given for another time. */
void virtio_put_back(struct virtio_device *device, unsigned queue);
void virtio_complete(struct virtio_device *device, unsigned queue, uint16_t head, uint32_t written);
/* Tells the driver of the requests that virtq_push() has returned. */
void virtio_publish(struct virtio_device *device, unsigned queue);
void virtio_report(struct virtio_device *device, const struct host_error *error);
void virtio_config_changed(struct virtio_device *device);
void virtio_fail(struct virtio_device *device, const char *reason);

#endif
