/*
 * The sockets that clients have attached to a device. Any thread may add one, and never waits for
 * the device, which may itself be waiting for memory. All else is for the device's thread.
 *
 * Each has an id, which is its slot's number plus a multiple of MAX_SOCKETS that keeps growing. So
 * what a guest says about an earlier socket does not reach a later one.
 */
#ifndef DEVICES_VIRTIO_SOCKETS_H
#define DEVICES_VIRTIO_SOCKETS_H

#include "devices/virtio/device.h"

#define MAX_SOCKETS 256
#define SOCKET_ID_BITS 24

struct socket {
	_Atomic uint32_t id; /* 0 while the slot is free */
	int fd;
	bool readable;        /* until the device clears it, after a read has found nothing */
	bool is_claimed;      /* the guest has sent it something */
	_Atomic bool is_idle; /* a clone can do without it */
};

/* The first member of a device that has sockets. */
struct socket_device {
	struct virtio_device virtio;
	int epoll_fd;
	pthread_mutex_t add_lock;
	uint32_t nr_added;
	_Atomic unsigned nr_slots; /* that have ever been used */
	struct socket slots[MAX_SOCKETS];
};

#define for_each_socket(each, device)                                                              \
	for (struct socket * (each) = (device)->slots;                                             \
	     (each) < (device)->slots + (device)->nr_slots; (each)++)                              \
		if ((each)->id)

/* Destroys the device if it fails. */
int sockets_init(struct socket_device *device, struct error *error);
void sockets_release(struct socket_device *device);
/* Adds a socket and gives its id. Takes over fd. */
int sockets_add(struct socket_device *device, int fd, uint32_t *id, struct error *error);
/* Whether any is attached that is not idle. */
bool sockets_are_in_use(const struct socket_device *device);
/* Saves or loads the counter of ids, so that a clone repeats none. None may be in use. */
void sockets_transfer(struct virtio_device *device, struct codec *codec);

/* At the start of work(): learns which are readable, and asks to be woken when any changes. */
void sockets_poll(struct socket_device *device);
/* Returns the socket with this id, or NULL. */
struct socket *sockets_find(struct socket_device *device, uint64_t id);
void socket_close(struct socket *socket);

#endif
