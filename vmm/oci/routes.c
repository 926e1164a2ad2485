/* What rtnetlink reports of the host's interface, made into requests for the guest's card. */
#include <linux/rtnetlink.h>
#include <unistd.h>

#include "base/thread.h"
#include "vmm/oci/network.h"

#define REPORT_BYTES (32 * KIB)

struct copy {
	uint32_t index; /* the interface's */
	struct steps *steps;
	bool with_gateway; /* which routes are copied now */
};

#define for_each_attribute(attribute, first, size)                                                 \
	for (long left_ = (long)(size), more_ = 1; more_; more_ = 0)                               \
		for (struct rtattr * (attribute) = (first); RTA_OK(attribute, left_);              \
		     (attribute) = RTA_NEXT(attribute, left_))

static void begin_request(struct codec *request, uint16_t type, void *head, size_t size)
{
	struct nlmsghdr header = { .nlmsg_type = type,
				   .nlmsg_flags = NLM_F_REQUEST | NLM_F_ACK | NLM_F_CREATE |
						  NLM_F_REPLACE };

	codec_bytes(request, &header, sizeof(header));
	codec_bytes(request, head, size);
}

static void add_request(struct copy *copy, struct codec *request, size_t index_offset)
{
	((struct nlmsghdr *)request->bytes)->nlmsg_len = request->used;
	steps_add(copy->steps, (struct step){ STEP_NETLINK, { index_offset } }, request->bytes,
		  request->used);
}

static bool is_among(const struct rtattr *attribute, uint64_t types)
{
	return attribute->rta_type < 64 && (types & BIT(attribute->rta_type));
}

/* The guest makes the same link-local IPv6 address by itself. */
static void copy_address(struct copy *copy, struct nlmsghdr *message)
{
	struct ifaddrmsg *address = NLMSG_DATA(message);
	struct codec request = { 0 };

	if (address->ifa_index != copy->index ||
	    (address->ifa_family == AF_INET6 && address->ifa_scope == RT_SCOPE_LINK))
		return;
	address->ifa_flags = IFA_F_NODAD;
	begin_request(&request, RTM_NEWADDR, address, sizeof(*address));
	for_each_attribute(attribute, IFA_RTA(address), IFA_PAYLOAD(message))
		if (is_among(attribute, BIT(IFA_ADDRESS) | BIT(IFA_LOCAL) | BIT(IFA_BROADCAST)))
			codec_bytes(&request, attribute, RTA_ALIGN(attribute->rta_len));
	add_request(copy, &request, NLMSG_HDRLEN + offsetof(struct ifaddrmsg, ifa_index));
	free(request.bytes);
}

static void copy_route(struct copy *copy, struct nlmsghdr *message)
{
	const uint64_t gateways = BIT(RTA_GATEWAY) | BIT(RTA_VIA);
	struct rtmsg *route = NLMSG_DATA(message);
	struct codec request = { 0 };
	size_t index_offset = 0;
	bool has_gateway = false;

	if (route->rtm_table != RT_TABLE_MAIN || route->rtm_protocol == RTPROT_KERNEL)
		return;
	route->rtm_flags &= RTNH_F_ONLINK;
	begin_request(&request, RTM_NEWROUTE, route, sizeof(*route));
	for_each_attribute(attribute, RTM_RTA(route), RTM_PAYLOAD(message)) {
		has_gateway |= is_among(attribute, gateways);
		if (attribute->rta_type == RTA_OIF &&
		    *(uint32_t *)RTA_DATA(attribute) == copy->index)
			index_offset = request.used + RTA_LENGTH(0);
		if (is_among(attribute, gateways | BIT(RTA_OIF) | BIT(RTA_DST) | BIT(RTA_PRIORITY) |
						BIT(RTA_PREFSRC) | BIT(RTA_METRICS)))
			codec_bytes(&request, attribute, RTA_ALIGN(attribute->rta_len));
	}
	if (index_offset && has_gateway == copy->with_gateway)
		add_request(copy, &request, index_offset);
	free(request.bytes);
}

static int dump(uint16_t type, void (*take)(struct copy *, struct nlmsghdr *), struct copy *copy)
{
	struct {
		struct nlmsghdr header;
		struct rtmsg any_family;
	} request = { .header = { sizeof(request), type,
				  .nlmsg_flags = NLM_F_REQUEST | NLM_F_DUMP } };
	int fd = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_ROUTE);
	int ret = fd < 0 || send(fd, &request, sizeof(request), 0) < 0 ? negative_errno() : 1;
	struct nlmsghdr *report = zalloc(REPORT_BYTES);

	while (ret > 0) {
		ssize_t size = recv(fd, report, REPORT_BYTES, 0);

		ret = size > 0 ? 1 : negative_errno();
		for (struct nlmsghdr *message = report; ret > 0 && NLMSG_OK(message, size);
		     message = NLMSG_NEXT(message, size)) {
			if (message->nlmsg_type == NLMSG_DONE || message->nlmsg_type == NLMSG_ERROR)
				ret = *(int *)NLMSG_DATA(message);
			else
				take(copy, message);
		}
	}
	free(report);
	close_fd(fd);
	return ret;
}

int network_copy_routes(const char *interface, struct steps *steps, struct error *error)
{
	struct copy copy = { if_nametoindex(interface), steps, false };
	int ret = dump(RTM_GETADDR, copy_address, &copy);

	/* A gateway must be reachable first. */
	if (!ret)
		ret = dump(RTM_GETROUTE, copy_route, &copy);
	copy.with_gateway = true;
	if (!ret)
		ret = dump(RTM_GETROUTE, copy_route, &copy);
	if (ret)
		error_set(error, -ret, "cannot read the addresses and routes of %s", interface);
	return ret;
}
