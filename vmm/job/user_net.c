#include "vmm/job/user_net.h"

#include <dlfcn.h>
#include <poll.h>
#include <slirp/libslirp.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/thread.h"
#include "vmm/job/confine.h"
#include "vmm/job/resolver.h"

#define LIBRARY "libslirp.so.0"
#define FRAMES_AT_ONCE 64
#define FUNCTION(network, name) ((typeof(&(name)))dlsym((network)->library, #name))

/* The library is loaded here alone: with GLib it would add much to every pool's RSS. */
struct network {
	const struct user_net_config *config;
	unsigned number;
	void *library;
	Slirp *slirp;
	struct pollfd *fds;
	size_t nr_fds;
};

static const struct {
	int slirp, poll;
} event_names[] = {
	{ SLIRP_POLL_IN, POLLIN },   { SLIRP_POLL_OUT, POLLOUT }, { SLIRP_POLL_PRI, POLLPRI },
	{ SLIRP_POLL_ERR, POLLERR }, { SLIRP_POLL_HUP, POLLHUP },
};

/* It waits for a guest that is slow, rather than have TCP find out that frames were lost. */
static ssize_t send_frame(const void *frame, size_t size, void *context)
{
	(void)context;
	return write(HELPER_POOL_FD, frame, size);
}

static void ignore_error(const char *message, void *context)
{
	(void)message, (void)context;
}

static void ignore_fd(int fd, void *context)
{
	(void)fd, (void)context;
}

static void ignore_work(void *context)
{
	(void)context;
}

static int64_t now_ns(void *context)
{
	(void)context;
	return (int64_t)now_ms() * 1000000;
}

static int add_fd(int fd, int events, void *context)
{
	struct network *network = context;
	struct pollfd entry = { fd, 0, 0 };

	for (size_t i = 0; i < ARRAY_SIZE(event_names); i++)
		entry.events |= events & event_names[i].slirp ? event_names[i].poll : 0;
	network->fds = must(reallocarray(network->fds, network->nr_fds + 1, sizeof(entry)));
	network->fds[network->nr_fds] = entry;
	return (int)network->nr_fds++;
}

static int get_events(int index, void *context)
{
	const struct network *network = context;
	int events = 0;

	for (size_t i = 0; i < ARRAY_SIZE(event_names); i++)
		events |= network->fds[index].revents & event_names[i].poll ? event_names[i].slirp
									    : 0;
	return events;
}

static struct in_addr address_on(const struct network *network, unsigned last_byte)
{
	return (struct in_addr){ htonl(10 << 24 | network->number << 8 | last_byte) };
}

static int add_forwards(struct network *network, struct error *error)
{
	const struct user_net_config *config = network->config;

	for (unsigned i = 0; i < config->nr_forwards; i++)
		if (FUNCTION(network, slirp_add_hostfwd)(
			    network->slirp, false, (struct in_addr){ htonl(INADDR_LOOPBACK) },
			    config->forwards[i].host, address_on(network, USER_NET_GUEST),
			    config->forwards[i].guest))
			return fail_errno(error, "--net: cannot listen on port %u",
					  config->forwards[i].host);
	return 0;
}

static int prepare(void *context, struct error *error)
{
	static const int calls[] = {
		SYS_socket,     SYS_connect,     SYS_bind,         SYS_listen,   SYS_accept,
		SYS_accept4,    SYS_sendto,      SYS_recvfrom,     SYS_recvmsg,  SYS_readv,
		SYS_getsockopt, SYS_getsockname, SYS_getpeername,  SYS_shutdown, SYS_setsockopt,
		SYS_fcntl,      SYS_ioctl,       SYS_rt_sigreturn,
	};
	/* Only IPv6 has timers. */
	static const SlirpCb callbacks = { .send_packet = send_frame,
					   .guest_error = ignore_error,
					   .clock_get_ns = now_ns,
					   .register_poll_fd = ignore_fd,
					   .unregister_poll_fd = ignore_fd,
					   .notify = ignore_work };
	struct network *network = context;
	const SlirpConfig config = { .version = 1,
				     .in_enabled = true,
				     .vnetwork = address_on(network, 0),
				     .vnetmask = { htonl(0xffffff00) },
				     .vhost = address_on(network, USER_NET_HOST),
				     .vnameserver = address_on(network, USER_NET_DNS),
				     .vdhcp_start = address_on(network, USER_NET_GUEST) };

	network->library = dlopen(LIBRARY, RTLD_NOW);
	if (!network->library)
		return fail(error, ENOENT, "--net user needs " LIBRARY "; install libslirp0");
	network->slirp = must(FUNCTION(network, slirp_new)(&config, &callbacks, network));

	/* The reader is forked first, so that it holds none of the ports. */
	int ret = resolver_start_reader(error);

	if (!ret)
		ret = add_forwards(network, error);
	if (!ret)
		ret = confine_to_no_files(error);
	if (!ret)
		ret = resolver_trap_calls(error);
	return ret ? ret : confine_calls(calls, ARRAY_SIZE(calls), true, error);
}

static void run(void *context)
{
	struct network *network = context;
	typeof(&slirp_pollfds_fill) list_fds = FUNCTION(network, slirp_pollfds_fill);
	typeof(&slirp_pollfds_poll) serve_fds = FUNCTION(network, slirp_pollfds_poll);
	typeof(&slirp_input) take_frame = FUNCTION(network, slirp_input);
	static uint8_t frame[UINT16_MAX];

	do {
		uint32_t timeout_ms = INT32_MAX;
		ssize_t size;

		network->nr_fds = 0;
		add_fd(HELPER_POOL_FD, SLIRP_POLL_IN, network);
		list_fds(network->slirp, &timeout_ms, add_fd, network);
		serve_fds(network->slirp, poll(network->fds, network->nr_fds, (int)timeout_ms) < 0,
			  get_events, network);
		for (int i = 0;
		     i < FRAMES_AT_ONCE &&
		     (size = recv(HELPER_POOL_FD, frame, sizeof(frame), MSG_DONTWAIT)) > 0;
		     i++)
			take_frame(network->slirp, frame, (int)size);
	} while (!(network->fds[0].revents & POLLHUP));
}

int user_net_start(const struct user_net_config *config, unsigned card, struct helper *helper,
		   int *socket, struct error *error)
{
	static const struct helper_ops ops = { "buddyvm-net", prepare, run };
	struct network network = { .config = config, .number = USER_NET_NUMBER(card) };
	int pair[2];

	if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, pair))
		return fail_errno(error, "socketpair");
	*socket = pair[0];

	int ret = helper_start(helper, &ops, &network, pair[1], error);

	if (!ret)
		ret = helper_wait_ready(helper, error);
	if (!ret)
		helper_resume(helper);
	return ret;
}
