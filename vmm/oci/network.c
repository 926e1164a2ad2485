#include "vmm/oci/network.h"

#include <fcntl.h>
#include <linux/ethtool.h>
#include <linux/if_tun.h>
#include <linux/sockios.h>
#include <sched.h>
#include <unistd.h>

#include "base/file.h"
#include "base/thread.h"

#define OWN_NAMESPACE "/proc/self/ns/net"
#define TAP "buddyvm0"
#define BRIDGE "buddyvm-bridge"
/* Flipped in the first byte of the interface's MAC address, while the guest has the real one. */
#define MAC_MARK 0x04

int network_enter(const json_t *config, int *host, struct error *error)
{
	const json_t *entry = spec_namespace(config, "network");
	const char *path = spec_text(entry, "path");

	*host = -1;
	if (!entry || file_is_same(path, OWN_NAMESPACE))
		return 0;
	/* We would take the interface away from that process. */
	if (!strncmp(path, "/proc/", strlen("/proc/")))
		return fail(error, ENOTSUP,
			    "joining another container's network (%s) is not supported", path);

	int own = open(OWN_NAMESPACE, O_RDONLY | O_CLOEXEC);
	int named = *path ? open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC) : -1, ret = 0;

	if (*path && (named < 0 || setns(named, CLONE_NEWNET)))
		ret = fail_errno(error, "cannot enter the network namespace %s", path);
	else if (!*path && unshare(CLONE_NEWNET))
		ret = fail_errno(error, "cannot make a network namespace");
	close_fd(named);
	if (ret)
		close_fd(own);
	else
		*host = own;
	return ret;
}

void network_leave(int host)
{
	if (host >= 0)
		setns(host, CLONE_NEWNET);
	close_fd(host);
}

/* Returns false with errno set. */
static bool control(unsigned long request, void *argument)
{
	int fd = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0);
	bool done = fd >= 0 && !ioctl(fd, request, argument);

	close_fd(fd);
	return done;
}

static bool ask(const char *name, unsigned long request, struct ifreq *settings)
{
	snprintf(settings->ifr_name, IFNAMSIZ, "%s", name);
	return control(request, settings);
}

/* The namespace still has the addresses, and must not answer for them. */
static bool bring_up(const char *name)
{
	return ask(name, SIOCSIFFLAGS,
		   &(struct ifreq){ .ifr_flags = IFF_UP | IFF_NOARP | IFF_MULTICAST });
}

int network_open_tap(int *tap, struct error *error)
{
	struct ifreq request = { .ifr_name = TAP, .ifr_flags = IFF_TAP | IFF_NO_PI };

	*tap = open("/dev/net/tun", O_RDWR | O_NONBLOCK | O_CLOEXEC);
	if (*tap < 0)
		return fail_errno(error, "cannot open /dev/net/tun");
	if (!ioctl(*tap, TUNSETIFF, &request) && bring_up(TAP))
		return 0;
	return errno == EBUSY ? fail(error, EBUSY,
				     "another container has this network namespace, and sharing "
				     "one is not supported")
			      : fail_errno(error, "cannot create a tap");
}

/* A macvlan, for one, would not pass on the frames of a bridge. */
static bool can_be_bridged(const char *name)
{
	struct ethtool_drvinfo info = { .cmd = ETHTOOL_GDRVINFO };

	return ask(name, SIOCETHTOOL, &(struct ifreq){ .ifr_data = (void *)&info }) &&
	       (!strcmp(info.driver, "veth") || !strcmp(info.bus_info, "tap"));
}

int network_find_interface(char name[IFNAMSIZ], struct error *error)
{
	struct if_nameindex *all = if_nameindex();
	struct ifreq state;
	int ret = 0;

	*name = '\0';
	if (!all)
		return fail_errno(error, "cannot list the network interfaces");
	if (if_nametoindex(BRIDGE))
		ret = fail(error, EBUSY,
			   "an earlier container still has this network; delete that one first");
	for (const struct if_nameindex *each = all; !ret && each->if_name; each++) {
		if (!strcmp(each->if_name, TAP) || !ask(each->if_name, SIOCGIFFLAGS, &state) ||
		    (state.ifr_flags & (IFF_UP | IFF_LOOPBACK)) != IFF_UP)
			continue;
		if (*name)
			ret = fail(error, ENOTSUP,
				   "the container has %s and %s, and only one network is supported",
				   name, each->if_name);
		else if (!can_be_bridged(each->if_name))
			ret = fail(error, ENOTSUP,
				   "the container's %s is neither a veth nor a tap; use a bridge "
				   "network",
				   each->if_name);
		snprintf(name, IFNAMSIZ, "%s", each->if_name);
	}
	if_freenameindex(all);
	return ret;
}

/* A bridge keeps for the host what is sent to the address of one of its ports. */
static bool flip_mac(const char *interface)
{
	struct ifreq mac;

	if (!ask(interface, SIOCGIFHWADDR, &mac))
		return false;
	mac.ifr_hwaddr.sa_data[0] ^= MAC_MARK;
	return ask(interface, SIOCSIFHWADDR, &mac);
}

static bool join_bridge(const char *name)
{
	return ask(BRIDGE, SIOCBRADDIF,
		   &(struct ifreq){ .ifr_ifindex = (int)if_nametoindex(name) });
}

int network_connect(const char *interface, struct steps *steps, struct error *error)
{
	struct ifreq mac = { 0 }, mtu = { 0 };

	if (*interface &&
	    (!ask(interface, SIOCGIFHWADDR, &mac) || !ask(interface, SIOCGIFMTU, &mtu)))
		return fail_errno(error, "cannot read the settings of %s", interface);
	steps_add(steps, (struct step){ STEP_CARD, { mtu.ifr_mtu } }, mac.ifr_hwaddr.sa_data,
		  ETH_ALEN);
	if (!*interface)
		return 0;

	int ret = network_copy_routes(interface, steps, error);

	if (!ret &&
	    (!control(SIOCBRADDBR, BRIDGE) || !flip_mac(interface) || !ask(TAP, SIOCSIFMTU, &mtu) ||
	     !join_bridge(TAP) || !join_bridge(interface) || !bring_up(BRIDGE)))
		ret = fail_errno(error, "cannot bridge %s to the guest", interface);
	return ret;
}

void network_disconnect(const char *interface)
{
	if (ask(BRIDGE, SIOCSIFFLAGS, &(struct ifreq){ 0 }) && control(SIOCBRDELBR, BRIDGE))
		flip_mac(interface);
}
