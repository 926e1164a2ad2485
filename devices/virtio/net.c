/* virtio-net on a tap, without offloads. Frames pass through a buffer of the device's own. */
#include "devices/virtio/types.h"

#include <fcntl.h>
#include <linux/if_tun.h>
#include <linux/virtio_net.h>
#include <sys/ioctl.h>
#include <unistd.h>

#define RECEIVE_QUEUE 0
#define TRANSMIT_QUEUE 1
#define VLAN_TAG_BYTES 4
#define MAX_FRAME_BYTES (ETH_HLEN + VLAN_TAG_BYTES + UINT16_MAX)
#define CREATE_TAP "create it with 'ip tuntap add %s mode tap user USER'"

struct net_device {
	struct virtio_device virtio;
	int fd;
	uint8_t mac[ETH_ALEN];
	const char *tap;
	uint8_t sent[MAX_FRAME_BYTES], received[MAX_FRAME_BYTES];
	size_t received_bytes; /* of a frame that waits for enough buffers */
};

static struct net_device *net_of(struct virtio_device *device)
{
	return container_of(device, struct net_device, virtio);
}

static int attach_tap(int fd, const char *name, struct error *error)
{
	struct ifreq request = { .ifr_flags = IFF_TAP | IFF_NO_PI };

	snprintf(request.ifr_name, sizeof(request.ifr_name), "%s", name);
	if (ioctl(fd, TUNSETIFF, &request) || ioctl(fd, TUNGETIFF, &request))
		return errno == EBUSY
			       ? fail(error, EBUSY, "the tap %s is in use; name another", name)
			       : fail_errno(error, "cannot use the tap %s (" CREATE_TAP ")", name,
					    name);
	/* For root, attaching creates a tap that is missing. It goes again when we close it. */
	if (!(request.ifr_flags & IFF_PERSIST))
		return fail(error, ENODEV, "there is no tap %s; " CREATE_TAP, name, name);
	/* An earlier user's offloads stay set, and would leave checksums for us to fill in. */
	if (ioctl(fd, TUNSETOFFLOAD, 0))
		return fail_errno(error, "cannot turn off the offloads of the tap %s", name);
	return 0;
}

int tap_open(const char *name, int *tap, struct error *error)
{
	*tap = open("/dev/net/tun", O_RDWR | O_NONBLOCK | O_CLOEXEC);
	if (*tap < 0)
		return fail_errno(error, "cannot open /dev/net/tun");

	int ret = attach_tap(*tap, name, error);

	if (ret)
		close(*tap);
	return ret;
}

/* For a call on the tap that has just failed. */
static void report(struct net_device *net, const char *operation)
{
	if (errno != EAGAIN)
		virtio_report(&net->virtio,
			      &(struct host_error){ net->tap, operation, errno, false });
}

static void read_config(struct virtio_device *device, void *config)
{
	memcpy(((struct virtio_net_config *)config)->mac, net_of(device)->mac, ETH_ALEN);
}

static void transmit(struct net_device *net)
{
	struct virtio_net_hdr_v1 header;
	struct virtq_request request;

	while (virtio_next(&net->virtio, TRANSMIT_QUEUE, &request)) {
		virtq_read(&request.readable, &header, sizeof(header));
		size_t size = virtq_read(&request.readable, net->sent, sizeof(net->sent));

		/* As on a wire, a frame that cannot be sent is lost. */
		if (size >= ETH_HLEN && !request.readable.size &&
		    !guest_is_dying(net->virtio.guest) && write(net->fd, net->sent, size) < 0)
			report(net, "write");
		virtio_complete(&net->virtio, TRANSMIT_QUEUE, request.head, 0);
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
	uint64_t missing = sizeof(struct virtio_net_hdr_v1) + net->received_bytes;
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
		nr_descriptors += request.nr_segments;
	}
	return missing ? 1 : count;
}

/* The driver must see all of a frame's buffers at once. */
static void deliver(struct net_device *net, unsigned nr_buffers)
{
	const struct virtio_net_hdr_v1 header = { .num_buffers = nr_buffers };
	struct virtio_device *device = &net->virtio;
	struct virtq_request request;
	size_t done = 0;

	device->budgets[RECEIVE_QUEUE] = MAX(device->budgets[RECEIVE_QUEUE], nr_buffers);
	for (unsigned i = 0; i < nr_buffers && virtio_next(device, RECEIVE_QUEUE, &request); i++) {
		uint32_t written = 0;

		if (nr_buffers > 1 ||
		    sizeof(header) + net->received_bytes <= request.writable.size) {
			size_t header_bytes =
				i ? 0 : virtq_write(&request.writable, &header, sizeof(header));

			written = virtq_write(&request.writable, net->received + done,
					      net->received_bytes - done);
			done += written;
			written += header_bytes;
		}
		virtq_push(&device->queues[RECEIVE_QUEUE], request.head, written);
	}
	virtio_publish(device, RECEIVE_QUEUE);
	net->received_bytes = 0;
}

static bool read_frame(struct net_device *net)
{
	ssize_t size = read(net->fd, net->received, sizeof(net->received));

	/* A tap that has been deleted is always ready, so wait only for a healthy one. */
	if (size < 0 && errno == EAGAIN)
		net->virtio.wake_fd = net->fd;
	if (size < 0)
		report(net, "read");
	net->received_bytes = MAX(size, 0);
	return size > 0;
}

/* While the guest has no buffer, frames wait in the tap. */
static void receive(struct net_device *net)
{
	unsigned nr_buffers;

	while (virtio_has_request(&net->virtio, RECEIVE_QUEUE) &&
	       (net->received_bytes || read_frame(net)) && (nr_buffers = count_buffers(net)))
		deliver(net, nr_buffers);
}

static uint64_t work(struct virtio_device *device)
{
	transmit(net_of(device));
	receive(net_of(device));
	return NEVER;
}

static void release(struct virtio_device *device)
{
	close(net_of(device)->fd);
}

/* Locally administered, and the same at each start. */
static void derive_mac(const char *tap, uint8_t mac[ETH_ALEN])
{
	uint32_t hash = 0;

	while (*tap)
		hash = hash * 131 + (uint8_t)*tap++;
	mac[0] = 0x02;
	mac[1] = 0xbd;
	memcpy(mac + 2, &hash, sizeof(hash));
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
	struct net_device *net = virtio_create(&type, sizeof(*net), guest,
					       BIT(VIRTIO_NET_F_MAC) | BIT(VIRTIO_NET_F_MRG_RXBUF));

	net->fd = fd;
	net->tap = config->tap;
	memcpy(net->mac, config->mac, ETH_ALEN);
	if (all_bytes_are(net->mac, ETH_ALEN, 0))
		derive_mac(config->tap, net->mac);
	return &net->virtio;
}
