/* A user network's addresses are fixed, so the agent needs no DHCP. */
#include <arpa/inet.h>
#include <errno.h>
#include <net/if.h>
#include <net/route.h>

#include "guest/agent/agent.h"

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
