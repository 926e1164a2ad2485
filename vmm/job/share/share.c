#include "vmm/job/share/share.h"

#include <poll.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "vmm/job/confine.h"
#include "vmm/job/share/server.h"

#define MAX_CACHED_FDS 16384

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
};

#define NR_READING_CALLS 9

/* Half are left for the files that the guest has open. */
static unsigned raise_fd_limit(void)
{
	struct rlimit files = { 0 };

	getrlimit(RLIMIT_NOFILE, &files);
	files.rlim_cur = files.rlim_max;
	setrlimit(RLIMIT_NOFILE, &files);
	return MIN(files.rlim_max / 2, MAX_CACHED_FDS);
}

static int prepare(void *context, struct error *error)
{
	struct server *server = context;
	const struct share *share = server->share;
	struct stat host_root = { 0 };
	int top = -1;

	stat("/", &host_root);
	server->usual_device = host_root.st_dev;
	server->keeps_owners = !geteuid();
	server->socket = HELPER_POOL_FD;
	server->nodes.max_fds = raise_fd_limit();
	umask(0); /* the guest has applied its own */

	unsigned how = (share->read_only ? CONFINE_READ_ONLY : 0) |
		       (share->is_root ? CONFINE_ROOT : 0) | (share->is_flat ? CONFINE_FLAT : 0);
	int ret = confine_to_share(share->path, how, &top, error);

	if (!ret)
		ret = server_open(server, top, error);
	return ret ? ret
		   : confine_calls(calls, share->read_only ? NR_READING_CALLS : ARRAY_SIZE(calls),
				   share->read_only, error);
}

static void run(void *context)
{
	struct pollfd fds[] = { { HELPER_POOL_FD, POLLIN, 0 }, { HELPER_CLIENT_FD, POLLIN, 0 } };
	struct server *server = context;

	while (server->is_claimed || poll(fds, ARRAY_SIZE(fds), -1) < 0 || !fds[1].revents)
		if (!server_serve(server))
			break;
}

int share_start(const struct share *share, int socket, struct helper *helper, struct error *error)
{
	static const struct helper_ops ops = { "buddyvm-share", prepare, run };

	return helper_start(helper, &ops, &(struct server){ .share = share }, socket, error);
}
