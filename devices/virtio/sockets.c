#include "devices/virtio/sockets.h"

#include <fcntl.h>
#include <sys/epoll.h>
#include <unistd.h>

#define NR_GENERATIONS (BIT(SOCKET_ID_BITS) / MAX_SOCKETS - 1)

int sockets_init(struct socket_device *device, struct error *error)
{
	for (unsigned slot = 0; slot < MAX_SOCKETS; slot++)
		device->slots[slot].fd = -1;
	device->epoll_fd = epoll_create1(EPOLL_CLOEXEC);
	if (device->epoll_fd >= 0)
		return 0;

	int ret = fail_errno(error, "epoll_create1");

	virtio_destroy(&device->virtio);
	return ret;
}

void sockets_release(struct socket_device *device)
{
	for_each_socket(socket, device)
		socket_close(socket);
	close_fd(device->epoll_fd);
}

static int fill_slot(struct socket_device *device, int fd, uint32_t *id, struct error *error)
{
	unsigned slot = 0;

	assert_locked(&device->add_lock);
	while (slot < MAX_SOCKETS && device->slots[slot].id)
		slot++;
	if (slot == MAX_SOCKETS)
		return fail(error, EBUSY,
			    "a guest has at most %d commands, and as many shares; "
			    "wait until some have ended",
			    MAX_SOCKETS);

	struct epoll_event event = { EPOLLIN | EPOLLOUT | EPOLLET, { .u32 = slot } };

	if (fcntl(fd, F_SETFL, O_NONBLOCK) ||
	    epoll_ctl(device->epoll_fd, EPOLL_CTL_ADD, fd, &event))
		return fail_errno(error, "cannot use the socket that came with the request");
	*id = (device->nr_added++ % NR_GENERATIONS + 1) * MAX_SOCKETS + slot;
	device->slots[slot].fd = fd;
	device->slots[slot].id = *id;
	device->nr_slots = MAX(device->nr_slots, slot + 1);
	return 0;
}

int sockets_add(struct socket_device *device, int fd, uint32_t *id, struct error *error)
{
	pthread_mutex_lock(&device->add_lock);
	int ret = fill_slot(device, fd, id, error);

	pthread_mutex_unlock(&device->add_lock);
	if (ret)
		close(fd);
	else
		doorbell_ring(device->virtio.kick_doorbell);
	return ret;
}

bool sockets_are_in_use(const struct socket_device *device)
{
	for (unsigned slot = 0; slot < device->nr_slots; slot++)
		if (device->slots[slot].id && !device->slots[slot].is_idle)
			return true;
	return false;
}

void sockets_transfer(struct virtio_device *device, struct codec *codec)
{
	codec_number(codec, container_of(device, struct socket_device, virtio)->nr_added, 4);
}

void sockets_poll(struct socket_device *device)
{
	struct epoll_event events[MAX_SOCKETS];
	int count = epoll_wait(device->epoll_fd, events, MAX_SOCKETS, 0);

	for (int i = 0; i < count; i++)
		if (events[i].events != EPOLLOUT)
			device->slots[events[i].data.u32].readable = true;
	device->virtio.wake = (struct pollfd){ device->epoll_fd, POLLIN, 0 };
}

struct socket *sockets_find(struct socket_device *device, uint64_t id)
{
	struct socket *socket = &device->slots[id % MAX_SOCKETS];

	return id && socket->id == id ? socket : NULL;
}

void socket_close(struct socket *socket)
{
	close(socket->fd);
	socket->fd = -1;
	socket->is_claimed = false;
	socket->is_idle = false;
	socket->id = 0;
}
