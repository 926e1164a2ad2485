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

struct net_device {
	struct virtio_device virtio;
	int fd;
	uint8_t mac[ETH_ALEN];
	uint8_t frame[MAX_FRAME_BYTES];
};

static struct net_device *net_of(struct virtio_device *device)
{
	return container_of(device, struct net_device, virtio);
}

int tap_open(const char *name, int *tap, struct error *error)
{
	struct ifreq request = { .ifr_flags = IFF_TAP | IFF_NO_PI };
	int fd = open("/dev/net/tun", O_RDWR | O_NONBLOCK | O_CLOEXEC), ret;

	if (fd < 0)
		return fail_errno(error, "cannot open /dev/net/tun");
	snprintf(request.ifr_name, sizeof(request.ifr_name), "%s", name);
	if (!ioctl(fd, TUNSETIFF, &request)) {
		*tap = fd;
		return 0;
	}
	if (errno == EBUSY)
		ret = fail(error, EBUSY, "the tap %s is in use; name another", name);
	else
		ret = fail_errno(error,
				 "cannot use the tap %s "
				 "(create it with 'ip tuntap add %s mode tap user USER')",
				 name, name);
	close(fd);
	return ret;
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
		size_t size = virtq_read(&request.readable, net->frame, sizeof(net->frame));

		/* As on a wire, a frame that cannot be sent is lost. */
		if (size >= ETH_HLEN && !request.readable.size && !net->virtio.guest->abandoned)
			(void)!write(net->fd, net->frame, size);
		virtio_complete(&net->virtio, TRANSMIT_QUEUE, request.head, 0);
	}
}

/* While the guest has no buffer, frames wait in the tap. */
static void receive(struct net_device *net)
{
	const struct virtio_net_hdr_v1 header = { .num_buffers = 1 };
	struct virtio_device *device = &net->virtio;
	struct virtq_request request;

	while (virtio_has_request(device, RECEIVE_QUEUE)) {
		ssize_t size = read(net->fd, net->frame, sizeof(net->frame));
		uint32_t written = 0;

		/* A tap that has been deleted is always ready, so wait only for a healthy one. */
		if (size < 0 && errno == EAGAIN)
			device->wake_fd = net->fd;
		if (size <= 0 || !virtio_next(device, RECEIVE_QUEUE, &request))
			return;
		/* A frame that does not fit is lost, and the buffer goes back empty. */
		if (sizeof(header) + size <= request.writable.size) {
			written = virtq_write(&request.writable, &header, sizeof(header));
			written += virtq_write(&request.writable, net->frame, size);
		}
		virtio_complete(device, RECEIVE_QUEUE, request.head, written);
	}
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
	struct net_device *net = virtio_create(&type, sizeof(*net), guest, BIT(VIRTIO_NET_F_MAC));

	net->fd = fd;
	memcpy(net->mac, config->mac, ETH_ALEN);
	if (all_bytes_are(net->mac, ETH_ALEN, 0))
		derive_mac(config->tap, net->mac);
	return &net->virtio;
}
