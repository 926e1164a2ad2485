#include "vmm/job/share/share.h"

#include <poll.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "vmm/job/confine.h"
#include "vmm/job/share/server.h"

/* For the server's own use, and for the duration of a request. */
#define RESERVED_FDS 32

static const int calls[] = {
	SYS_pread64,
	SYS_getdents64,
	SYS_readlinkat,
	SYS_fstatfs,
	SYS_getxattr,
	SYS_listxattr,
	SYS_fsync,
	SYS_fdatasync,
	SYS_dup,
	SYS_dup2,
	SYS_fcntl,
	SYS_recvmsg,
	/* The rest change files. */
	SYS_pwritev2,
	SYS_ftruncate,
	SYS_fallocate,
	SYS_mkdirat,
	SYS_mknodat,
	SYS_symlinkat,
	SYS_linkat,
	SYS_unlinkat,
	SYS_renameat,
	SYS_renameat2,
	SYS_chmod,
	SYS_fchownat,
	SYS_utimensat,
	SYS_setxattr,
	SYS_removexattr,
	SYS_pwritev,
	SYS_syncfs,
	SYS_capget,
	SYS_capset,
};

#define NR_READING_CALLS 12

static unsigned raise_fd_limit(void)
{
	struct rlimit files = { 0 };

	getrlimit(RLIMIT_NOFILE, &files);
	files.rlim_cur = files.rlim_max;
	setrlimit(RLIMIT_NOFILE, &files);
	return MIN(excess(files.rlim_max, RESERVED_FDS), INT32_MAX);
}

static int prepare(void *context, struct error *error)
{
	struct server *server = context;
	const struct share *share = server->share;
	int top = -1;

	server->usual_device = file_identify("/").device;
	server->keeps_owners = !geteuid();
	server->socket = HELPER_POOL_FD;
	server->max_fds = raise_fd_limit();
	umask(0); /* the guest has applied its own */
	server->tree.path = share->path;
	server->tree.flags = (share->read_only ? TREE_READ_ONLY : 0) |
			     (share->is_root ? TREE_ROOT : 0) | (share->is_flat ? TREE_FLAT : 0);

	int ret = confine_to_share(&server->tree, &top, error);

	if (!ret)
		ret = server_open(server, top, error);
	return ret ? ret
		   : confine_calls(calls, share->read_only ? NR_READING_CALLS : ARRAY_SIZE(calls),
				   share->read_only, error);
}

static void run(void *context)
{
	struct server *server = context;
	const struct node *top = nodes_at(&server->nodes, 0);
	FILE *mount_table = server->tree.mount_table;

	for (;;) {
		struct pollfd fds[] = {
			{ HELPER_POOL_FD, POLLIN, 0 },
			{ server->is_claimed ? -1 : HELPER_CLIENT_FD, POLLIN, 0 },
			{ mount_table && top->fd >= 0 ? fileno(mount_table) : -1, POLLPRI, 0 },
		};

		if (poll(fds, ARRAY_SIZE(fds), -1) < 0)
			continue;
		if (fds[2].revents && tree_is_outdated(&server->tree))
			revalidate_mounts(server);
		if (fds[1].revents || (fds[0].revents && !server_serve(server)))
			return;
	}
}

int share_start(const struct share *share, int socket, struct helper *helper, struct error *error)
{
	static const struct helper_ops ops = { "buddyvm-share", prepare, run };

	return helper_start(helper, &ops, &(struct server){ .share = share }, socket, error);
}
