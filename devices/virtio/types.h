/* The kinds of virtio device. Each is created idle; virtio_start() gives it its thread. */
#ifndef DEVICES_VIRTIO_TYPES_H
#define DEVICES_VIRTIO_TYPES_H

#include <net/ethernet.h>
#include <net/if.h>

#include "devices/disk_image.h"
#include "devices/virtio/sockets.h"

struct virtio_device *virtio_balloon_create(struct guest *guest);
struct virtio_device *virtio_rng_create(struct guest *guest);
int virtio_vsock_create(struct guest *guest, struct socket_device **device, struct error *error);
int virtio_fs_create(struct guest *guest, struct socket_device **device, struct error *error);

/* A device's config must outlive it. */
int virtio_blk_create(struct guest *guest, const struct disk_config *config,
		      struct virtio_device **device, struct error *error);
struct disk_image *virtio_blk_image(struct virtio_device *device);

struct net_config {
	char tap[IFNAMSIZ];
	uint8_t mac[ETH_ALEN];
	bool is_user; /* it is on a socket, and its tap is only a name */
};

/* Takes over fd, which is non-blocking and carries one frame in each read and write. */
struct virtio_device *virtio_net_create(struct guest *guest, const struct net_config *config,
					int fd);

#endif
