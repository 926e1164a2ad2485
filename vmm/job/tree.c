#include "vmm/job/tree.h"

#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <sched.h>
#include <signal.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/thread.h"

static const char *const system_directories[] = { "dev", "proc", "sys", "run" };

struct copy_request {
	const struct tree *tree;
	const char *own_path; /* to copy as well, or NULL */
	int top, own_files;   /* the results; top may be a negative errno */
};

bool tree_is_system_directory(const char *name)
{
	for (size_t i = 0; i < ARRAY_SIZE(system_directories); i++)
		if (!strcmp(name, system_directories[i]))
			return true;
	return false;
}

static void cover_system_directories(void)
{
	struct stat status;

	for (size_t i = 0; i < ARRAY_SIZE(system_directories); i++)
		if (!lstat(system_directories[i], &status) && S_ISDIR(status.st_mode))
			mount("none", system_directories[i], "tmpfs", MS_RDONLY, "mode=755");
}

/* Passes a descriptor on only if it is the tree's file. */
static int check_top(const struct tree *tree, int top)
{
	struct stat status;

	if (top < 0)
		return negative_errno();
	if (!fstat(top, &status) && status.st_dev == tree->file.device &&
	    status.st_ino == tree->file.inode)
		return top;
	close(top);
	return -ESTALE;
}

static int copy_mounts(const struct tree *tree)
{
	struct mount_attr flags = { .attr_set = MOUNT_ATTR_NODEV | MOUNT_ATTR_NOSUID };
	bool is_directory = !chdir(tree->path);
	char here[PATH_MAX];

	if (!is_directory && errno != ENOTDIR)
		return negative_errno();
	/* A guest may have put a link there, to a directory that has got the same inode number. */
	if (is_directory && (!getcwd(here, sizeof(here)) || strcmp(here, tree->path) != 0))
		return -ESTALE;
	if (is_directory && (tree->flags & TREE_ROOT))
		cover_system_directories();
	if (tree->flags & TREE_READ_ONLY)
		flags.attr_set |= MOUNT_ATTR_RDONLY;

	int top = open_tree(AT_FDCWD, is_directory ? "." : tree->path,
			    OPEN_TREE_CLONE | (tree->flags & TREE_FLAT ? 0 : AT_RECURSIVE));

	if (top >= 0 &&
	    mount_setattr(top, "", AT_EMPTY_PATH | AT_RECURSIVE, &flags, sizeof(flags))) {
		close(top);
		top = -1;
	}
	return check_top(tree, top);
}

static int copy_in_namespace(void *context)
{
	struct copy_request *request = context;

	if (unshare(CLONE_NEWNS) || mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL))
		request->top = -ENOTSUP;
	else if (request->own_path &&
		 (request->own_files = open_tree(AT_FDCWD, request->own_path, OPEN_TREE_CLONE)) < 0)
		request->top = negative_errno();
	else
		request->top = copy_mounts(request->tree);
	return 0;
}

/*
 * A mount namespace would keep all of the host's file systems alive, and cannot be left. So a
 * child enters it, with our memory and descriptors, and ends.
 */
static void copy(struct copy_request *request)
{
	static _Alignas(16) char stack[64 * KIB];

	request->top = -ECHILD;
	if (clone(copy_in_namespace, stack + sizeof(stack),
		  CLONE_VM | CLONE_VFORK | CLONE_FILES | SIGCHLD, request) < 0)
		request->top = negative_errno();
}

static void mounter_main(const struct tree *tree, int socket)
{
	prctl(PR_SET_NAME, "buddyvm-mounter");
	dup2(socket, STDIN_FILENO);
	closefrom(STDERR_FILENO + 1);
	while (read(STDIN_FILENO, &(char){ 0 }, 1) > 0) {
		struct copy_request request = { .tree = tree };

		copy(&request);
		send_descriptors(STDIN_FILENO, &request.top, sizeof(request.top), &request.top,
				 request.top >= 0);
		close_fd(request.top);
	}
	_exit(0);
}

int tree_start(struct tree *tree, int *top, int *own_files, struct error *error)
{
	char own_path[PATH_MAX];
	struct copy_request request = { tree, realpath("/proc/self/fd", own_path), -1, -1 };
	int mount_table = open("/proc/self/mountinfo", O_RDONLY | O_CLOEXEC), pair[2];
	pid_t pid;

	if (!request.own_path || mount_table < 0 || chdir("/"))
		return fail_errno(error, "cannot share %s without /proc", tree->path);
	signal(SIGCHLD, SIG_IGN);
	copy(&request);
	if (request.top == -ENOTSUP) {
		close(mount_table);
		return -ENOTSUP;
	}
	if ((request.top < 0 && (errno = -request.top)) ||
	    socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, pair) || (pid = fork()) < 0)
		return fail_errno(error, "cannot share %s", tree->path);
	if (!pid)
		mounter_main(tree, pair[1]);
	close(pair[1]);
	tree->mounter = pair[0];
	tree->mount_table = mount_table;
	*top = request.top;
	*own_files = request.own_files;
	return 0;
}

int tree_open(const struct tree *tree)
{
	_Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(int))];
	int top;
	struct msghdr reply = { .msg_iov = &(struct iovec){ &top, sizeof(top) },
				.msg_iovlen = 1,
				.msg_control = control,
				.msg_controllen = sizeof(control) };

	if (tree->mounter < 0)
		return check_top(tree, open(tree->path, O_PATH | O_NOFOLLOW | O_CLOEXEC));
	/* Polling clears the event, and the new copy has all that has changed until now. */
	poll(&(struct pollfd){ tree->mount_table, POLLPRI, 0 }, 1, 0);
	if (write(tree->mounter, "", 1) != 1 || recvmsg(tree->mounter, &reply, 0) != sizeof(top))
		return -ENOTCONN;
	if (top >= 0 && !CMSG_FIRSTHDR(&reply))
		return -EMFILE;
	if (top >= 0)
		memcpy(&top, CMSG_DATA(CMSG_FIRSTHDR(&reply)), sizeof(top));
	return top;
}
