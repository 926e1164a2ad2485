#include "vmm/job/tree.h"

#include <fcntl.h>
#include <limits.h>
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

/* A line of mountinfo starts with "ID PARENT DEVICE ROOT MOUNT-POINT", and has octal escapes. */
static bool is_mounted_within(const char *line, const char *path)
{
	for (int field = 0; field < 4; field++)
		line = strchrnul(line + !!*line, ' ');
	line += !!*line;
	for (path += !strcmp(path, "/"); *path; path++) {
		char escape[5];

		snprintf(escape, sizeof(escape), strchr(" \t\n\\", *path) ? "\\%03o" : "%c",
			 (uint8_t)*path);
		if (strncmp(line, escape, strlen(escape)) != 0)
			return false;
		line += strlen(escape);
	}
	return *line == '/' || *line == ' ';
}

/* The caller frees the lines. */
static char *read_mounts(const struct tree *tree)
{
	char *mounts = NULL, *line = NULL;
	size_t size;
	FILE *kept = must(open_memstream(&mounts, &size));

	/* After fflush(), rewind() cannot take the text from its buffer. */
	fflush(tree->mount_table);
	rewind(tree->mount_table);
	for (size_t room = 0; getline(&line, &room, tree->mount_table) > 0;)
		if (is_mounted_within(line, tree->path))
			fputs(line, kept);
	free(line);
	fclose(kept);
	return must(mounts);
}

bool tree_is_outdated(const struct tree *tree)
{
	char *mounts = tree->mount_table ? read_mounts(tree) : NULL;
	bool is_outdated = mounts && strcmp(mounts, tree->mounts) != 0;

	free(mounts);
	return is_outdated;
}

int tree_start(struct tree *tree, int *top, int *own_files, struct error *error)
{
	char own_path[PATH_MAX];
	struct copy_request request = { tree, realpath("/proc/self/fd", own_path), -1, -1 };
	int pair[2];
	pid_t pid;

	tree->mount_table = fopen("/proc/self/mountinfo", "re");
	if (!request.own_path || !tree->mount_table || chdir("/"))
		return fail_errno(error, "cannot share %s without /proc", tree->path);
	signal(SIGCHLD, SIG_IGN);
	tree->mounts = read_mounts(tree);
	copy(&request);
	if (request.top == -ENOTSUP) {
		fclose(tree->mount_table);
		tree->mount_table = NULL;
		return -ENOTSUP;
	}
	if ((request.top < 0 && (errno = -request.top)) ||
	    socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, pair) || (pid = fork()) < 0)
		return fail_errno(error, "cannot share %s", tree->path);
	if (!pid)
		mounter_main(tree, pair[1]);
	close(pair[1]);
	tree->mounter = pair[0];
	*top = request.top;
	*own_files = request.own_files;
	return 0;
}

static int ask_mounter(const struct tree *tree)
{
	_Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(int))];
	int top;
	struct msghdr reply = { .msg_iov = &(struct iovec){ &top, sizeof(top) },
				.msg_iovlen = 1,
				.msg_control = control,
				.msg_controllen = sizeof(control) };

	if (write(tree->mounter, "", 1) != 1 || recvmsg(tree->mounter, &reply, 0) != sizeof(top))
		return -ENOTCONN;
	if (top >= 0 && !CMSG_FIRSTHDR(&reply))
		return -EMFILE;
	if (top >= 0)
		memcpy(&top, CMSG_DATA(CMSG_FIRSTHDR(&reply)), sizeof(top));
	return top;
}

int tree_open(struct tree *tree)
{
	if (tree->mounter < 0)
		return check_top(tree, open(tree->path, O_PATH | O_NOFOLLOW | O_CLOEXEC));

	char *mounts = read_mounts(tree);
	int top = ask_mounter(tree);

	free(top < 0 ? mounts : tree->mounts);
	if (top >= 0)
		tree->mounts = mounts;
	return top;
}
