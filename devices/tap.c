#include "devices/tap.h"

#include <fcntl.h>
#include <linux/if_tun.h>
#include <linux/virtio_net.h>
#include <net/if.h>
#include <sys/ioctl.h>
#include <unistd.h>

#define CREATE_TAP "create it with 'ip tuntap add %s mode tap user USER'"

int tap_set_offloads(int tap, unsigned offloads)
{
	return ioctl(tap, TUNSETOFFLOAD, offloads) ? negative_errno() : 0;
}

static int attach_tap(int fd, const char *name, struct error *error)
{
	struct ifreq request = { .ifr_flags = IFF_TAP | IFF_NO_PI | IFF_VNET_HDR };

	snprintf(request.ifr_name, sizeof(request.ifr_name), "%s", name);
	if (ioctl(fd, TUNSETIFF, &request) || ioctl(fd, TUNGETIFF, &request))
		return errno == EBUSY
			       ? fail(error, EBUSY, "the tap %s is in use; name another", name)
			       : fail_errno(error, "cannot use the tap %s (" CREATE_TAP ")", name,
					    name);
	/* For root, attaching creates a tap that is missing. It goes again when we close it. */
	if (!(request.ifr_flags & IFF_PERSIST))
		return fail(error, ENODEV, "there is no tap %s; " CREATE_TAP, name, name);
	/* An earlier user's settings stay. */
	if (tap_set_offloads(fd, 0) ||
	    ioctl(fd, TUNSETVNETHDRSZ, &(int){ sizeof(struct virtio_net_hdr_v1) }))
		return fail_errno(error, "cannot set up the tap %s", name);
	return 0;
}

int tap_open(const char *name, int *tap, struct error *error)
{
	int fd = open("/dev/net/tun", O_RDWR | O_NONBLOCK | O_CLOEXEC);

	*tap = -1;
	if (fd < 0)
		return fail_errno(error, "cannot open /dev/net/tun");

	int ret = attach_tap(fd, name, error);

	if (ret)
		close(fd);
	else
		*tap = fd;
	return ret;
}
