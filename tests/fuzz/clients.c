#include "tests/fuzz/clients.h"

#include <signal.h>
#include <sys/socket.h>

#define NR_CLIENTS 4

static int clients[NR_CLIENTS], client_type;

static int attach(struct virtio_device *device)
{
	struct error error;
	int ends[2];
	uint32_t id;

	if (socketpair(AF_UNIX, client_type | SOCK_NONBLOCK, 0, ends))
		abort();
	expect_success(sockets_add(container_of(device, struct socket_device, virtio), ends[0], &id,
				   &error),
		       &error);
	return ends[1];
}

static void host_step(struct virtio_device *device, struct input *input)
{
	static uint8_t bytes[UINT8_MAX + UINT16_MAX];
	enum client_step step = take(input, 1) % NR_CLIENT_STEPS;
	int *client = &clients[take(input, 1) % NR_CLIENTS];

	if (step == CLIENT_SEND) {
		struct input data = take_bytes(input, take(input, 1));

		memcpy(bytes, data.bytes, data.size);
		send(*client, bytes, data.size + take(input, 2), MSG_NOSIGNAL);
	} else if (step == CLIENT_RECEIVE) {
		recv(*client, bytes, sizeof(bytes), 0);
	} else {
		close_fd(*client);
		*client = step == CLIENT_ATTACH ? attach(device) : -1;
	}
}

void drive_with_clients(int (*create)(struct guest *, struct socket_device **, struct error *),
			int socket_type, struct input *input)
{
	struct guest_config config = guest_config_of(SMALL_GUEST_PAGES);
	struct guest *guest = guest_begin(&config);
	struct socket_device *device;
	struct error error;

	signal(SIGPIPE, SIG_IGN); /* as in a pool's process */
	client_type = socket_type;
	memset(clients, -1, sizeof(clients));
	expect_success(create(guest, &device, &error), &error);
	drive(&device->virtio, input, host_step);
	for (unsigned i = 0; i < NR_CLIENTS; i++)
		close_fd(clients[i]);
	guest_end(guest);
}
