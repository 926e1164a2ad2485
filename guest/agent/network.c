/* A user network's addresses are fixed, and a container's are given. So the agent needs no DHCP. */
#include <errno.h>
#include <linux/netlink.h>
#include <net/ethernet.h>
#include <net/if.h>
#include <net/if_arp.h>
#include <net/route.h>

#include "guest/agent/agent.h"

#define CONTAINER_CARD "eth0"

static struct sockaddr address_of(uint32_t address)
{
	struct sockaddr_in internet = { .sin_family = AF_INET, .sin_addr = { htonl(address) } };
	struct sockaddr generic;

	memcpy(&generic, &internet, sizeof(generic));
	return generic;
}

static bool configure(int fd, const char *name, unsigned network)
{
	uint32_t base = 10 << 24 | network << 8;
	struct rtentry route = { .rt_dst = address_of(0),
				 .rt_genmask = address_of(0),
				 .rt_gateway = address_of(base | USER_NET_HOST),
				 .rt_flags = RTF_UP | RTF_GATEWAY,
				 .rt_metric = (short)network };
	struct ifreq request = { 0 };

	snprintf(request.ifr_name, sizeof(request.ifr_name), "%s", name);
	if (ioctl(fd, SIOCGIFFLAGS, &request))
		return false;
	request.ifr_flags |= IFF_UP;
	if (ioctl(fd, SIOCSIFFLAGS, &request))
		return false;
	if (!network)
		return true;
	request.ifr_addr = address_of(base | USER_NET_GUEST);
	if (ioctl(fd, SIOCSIFADDR, &request))
		return false;
	request.ifr_netmask = address_of(0xffffff00);
	return !ioctl(fd, SIOCSIFNETMASK, &request) && !ioctl(fd, SIOCADDRT, &route);
}

bool configure_card(const char *name, unsigned network)
{
	int fd = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0);

	if (fd < 0)
		return failed("cannot configure %s, for which the kernel needs CONFIG_INET", name);

	bool ok = configure(fd, name, network) || failed("cannot configure %s", name);

	close(fd);
	return ok;
}

bool card_reset(const struct job_step *step)
{
	int fd = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0), mtu = (int)step->head.values[0];
	struct ifreq address = { .ifr_name = CONTAINER_CARD, .ifr_addr = address_of(0) };
	struct ifreq mac = { .ifr_name = CONTAINER_CARD, .ifr_hwaddr.sa_family = ARPHRD_ETHER };

	memcpy(mac.ifr_hwaddr.sa_data, step->data, ETH_ALEN);
	if (ioctl(fd, SIOCSIFADDR, &address) ||
	    ioctl(fd, SIOCSIFFLAGS,
		  &(struct ifreq){ .ifr_name = CONTAINER_CARD, .ifr_flags = IFF_MULTICAST }) ||
	    (mtu && (ioctl(fd, SIOCSIFHWADDR, &mac) ||
		     ioctl(fd, SIOCSIFMTU,
			   &(struct ifreq){ .ifr_name = CONTAINER_CARD, .ifr_mtu = mtu }))))
		return failed("cannot configure " CONTAINER_CARD);
	close(fd);
	return !mtu || configure_card(CONTAINER_CARD, 0);
}

bool card_request(const struct job_step *step)
{
	int fd = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_ROUTE);
	uint32_t index = if_nametoindex(CONTAINER_CARD);
	struct {
		struct nlmsghdr header;
		struct nlmsgerr answer;
	} reply;

	memcpy(step->data + step->head.values[0], &index, sizeof(index));
	if (send(fd, step->data, step->size, 0) < 0 || recv(fd, &reply, sizeof(reply), 0) < 0 ||
	    (errno = -reply.answer.error))
		return failed("cannot give " CONTAINER_CARD " its addresses and routes");
	close(fd);
	return true;
}
