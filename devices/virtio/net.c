/*
 * virtio-net, on a tap or on a socket that leads to a user network. A tap takes the guest's header
 * with each frame, and so its checksums and large segments. A socket carries bare frames.
 */
#include "devices/virtio/types.h"

#include <linux/if_tun.h>
#include <linux/virtio_net.h>
#include <unistd.h>

#include "devices/tap.h"

#define RECEIVE_QUEUE 0
#define TRANSMIT_QUEUE 1
#define FRAMES_AT_ONCE 32 /* for one interrupt */
#define VLAN_TAG_BYTES 4
#define HEADER_BYTES sizeof(struct virtio_net_hdr_v1)
#define OFFLOAD_FEATURES                                                                           \
	(BIT(VIRTIO_NET_F_CSUM) | BIT(VIRTIO_NET_F_HOST_TSO4) | BIT(VIRTIO_NET_F_HOST_TSO6) |      \
	 BIT(VIRTIO_NET_F_GUEST_CSUM) | BIT(VIRTIO_NET_F_GUEST_TSO4) |                             \
	 BIT(VIRTIO_NET_F_GUEST_TSO6))

struct packet {
	size_t size; /* with the header; 0 while there is none */
	struct virtio_net_hdr_v1 header;
	uint8_t frame[ETH_HLEN + VLAN_TAG_BYTES + UINT16_MAX];
};

#define PACKET_BYTES(packet) (HEADER_BYTES + sizeof((packet)->frame))

struct net_device {
	struct virtio_device virtio;
	int fd;
	uint8_t mac[ETH_ALEN];
	const char *tap;              /* NULL on a socket */
	unsigned offloads;            /* as the tap has them */
	struct packet sent, received; /* one that waits for the socket, or for enough buffers */
};

static struct net_device *net_of(struct virtio_device *device)
{
	return container_of(device, struct net_device, virtio);
}

static uint8_t *packet_bytes(struct packet *packet)
{
	return (uint8_t *)packet + offsetof(struct packet, header);
}

/* How much of a packet's start the host's side does not carry. */
static size_t skipped_bytes(const struct net_device *net)
{
	return net->tap ? 0 : HEADER_BYTES;
}

/* Handles a failed read or write. A deleted tap is always ready, so only EAGAIN leads to a wait. */
static void wait_or_report(struct net_device *net, const char *operation, short event)
{
	if (errno == EAGAIN)
		net->virtio.wake = (struct pollfd){ net->fd, net->virtio.wake.events | event, 0 };
	else if (errno != EINVAL) /* the guest's header is wrong */
		virtio_report(&net->virtio,
			      &(struct host_error){ net->tap ? net->tap : "to the user network",
						    operation, errno, .is_tap = net->tap });
}

static void read_config(struct virtio_device *device, void *config)
{
	memcpy(((struct virtio_net_config *)config)->mac, net_of(device)->mac, ETH_ALEN);
}

/* Returns false while the host has no room. As on a wire, a frame that it refuses is lost. */
static bool flush_sent(struct net_device *net)
{
	size_t skip = skipped_bytes(net);

	if (net->sent.size &&
	    write(net->fd, packet_bytes(&net->sent) + skip, net->sent.size - skip) < 0) {
		bool is_full = errno == EAGAIN;

		wait_or_report(net, "write", POLLOUT);
		if (is_full)
			return false;
	}
	net->sent.size = 0;
	return true;
}

static void transmit(struct net_device *net)
{
	struct virtio_device *device = &net->virtio;
	struct packet *packet = &net->sent;
	struct virtq_request request;

	while (flush_sent(net) && virtio_next(device, TRANSMIT_QUEUE, &request)) {
		packet->size =
			virtq_read(&request.readable, packet_bytes(packet), PACKET_BYTES(packet));
		if (!virtio_has(device, VIRTIO_NET_F_CSUM))
			packet->header = (struct virtio_net_hdr_v1){ 0 };
		if (packet->size < HEADER_BYTES + ETH_HLEN || request.readable.size ||
		    guest_is_dying(device->guest))
			packet->size = 0;
		virtq_push(&device->queues[TRANSMIT_QUEUE], request.head, 0);
	}
}

/*
 * How many of the guest's buffers the received frame takes; 0 if it must wait for more. One that
 * can never fit takes a single buffer, which goes back empty.
 */
static unsigned count_buffers(struct net_device *net)
{
	struct virtio_device *device = &net->virtio;
	struct virtq ahead = device->queues[RECEIVE_QUEUE];
	uint64_t missing = net->received.size;
	struct virtq_request request;
	unsigned count = 0, nr_descriptors = 0;

	if (!virtio_has(device, VIRTIO_NET_F_MRG_RXBUF))
		return 1;
	for (; missing && nr_descriptors < ahead.size; count++) {
		if (!virtq_has_request(&ahead))
			return 0;
		if (virtq_pop(&ahead, device->guest, &request))
			return count + 1;
		missing = excess(missing, request.writable.size);
		nr_descriptors += request.nr_descriptors;
	}
	return missing ? 1 : count;
}

static void deliver(struct net_device *net, unsigned nr_buffers)
{
	struct virtio_device *device = &net->virtio;
	struct packet *packet = &net->received;
	struct virtq_request request;
	size_t done = 0;

	packet->header.num_buffers = nr_buffers;
	device->budgets[RECEIVE_QUEUE] = MAX(device->budgets[RECEIVE_QUEUE], nr_buffers);
	for (unsigned i = 0; i < nr_buffers && virtio_next(device, RECEIVE_QUEUE, &request); i++) {
		uint32_t written = 0;

		if (nr_buffers > 1 || packet->size <= request.writable.size)
			written = virtq_write(&request.writable, packet_bytes(packet) + done,
					      packet->size - done);
		done += written;
		virtq_push(&device->queues[RECEIVE_QUEUE], request.head, written);
	}
	packet->size = 0;
}

static bool read_frame(struct net_device *net)
{
	struct packet *packet = &net->received;
	size_t skip = skipped_bytes(net);
	ssize_t size = read(net->fd, packet_bytes(packet) + skip, PACKET_BYTES(packet) - skip);

	if (size < 0)
		wait_or_report(net, "read", POLLIN);
	if (!net->offloads)
		packet->header = (struct virtio_net_hdr_v1){ 0 };
	packet->size = size > 0 ? MIN(skip + size, PACKET_BYTES(packet)) : 0;
	return packet->size;
}

/* While the guest has no buffer, frames wait in the host. Returns whether there may be more. */
static bool receive(struct net_device *net)
{
	for (unsigned count = 0, nr_buffers; count < FRAMES_AT_ONCE; count++) {
		if (net->virtio.frozen || !virtio_has_request(&net->virtio, RECEIVE_QUEUE) ||
		    !(net->received.size || read_frame(net)) || !(nr_buffers = count_buffers(net)))
			return false;
		deliver(net, nr_buffers);
	}
	return true;
}

static void set_offloads(struct net_device *net, uint64_t features)
{
	unsigned offloads = 0;

	if (features & BIT(VIRTIO_NET_F_GUEST_CSUM))
		offloads = TUN_F_CSUM | (features & BIT(VIRTIO_NET_F_GUEST_TSO4) ? TUN_F_TSO4 : 0) |
			   (features & BIT(VIRTIO_NET_F_GUEST_TSO6) ? TUN_F_TSO6 : 0);
	if (offloads != net->offloads)
		tap_set_offloads(net->fd, offloads);
	net->offloads = offloads;
}

static uint64_t work(struct virtio_device *device)
{
	set_offloads(net_of(device), device->features);
	transmit(net_of(device));
	while (receive(net_of(device)))
		virtio_publish(device, RECEIVE_QUEUE);
	virtio_publish(device, RECEIVE_QUEUE);
	virtio_publish(device, TRANSMIT_QUEUE);
	return NEVER;
}

static void release(struct virtio_device *device)
{
	/* They would outlast us, and surprise the tap's next user. */
	set_offloads(net_of(device), 0);
	close(net_of(device)->fd);
}

struct virtio_device *virtio_net_create(struct guest *guest, const struct net_config *config,
					int fd)
{
	static const struct virtio_type type = {
		.id = VIRTIO_ID_NET,
		.name = "net",
		.nr_queues = 2,
		.read_config = read_config,
		.work = work,
		.release = release,
	};
	uint64_t features = BIT(VIRTIO_NET_F_MAC) | BIT(VIRTIO_NET_F_MRG_RXBUF) |
			    VIRTQ_FAST_FEATURES | (config->is_user ? 0 : OFFLOAD_FEATURES);
	struct net_device *net = virtio_create(&type, sizeof(*net), guest, features);

	net->fd = fd;
	net->tap = config->is_user ? NULL : config->tap;
	memcpy(net->mac, config->mac, ETH_ALEN);
	return &net->virtio;
}
