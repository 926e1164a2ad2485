#include "vmm/monitor/socket.h"

#include <fcntl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "base/thread.h"

/* Going through /proc/self/fd keeps the address short, however long the path is. */
static int try_connect(const char *path, int flags, int *connected)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	int file = open(path, O_PATH | O_CLOEXEC), ret = 0;

	if (file < 0)
		return negative_errno();

	int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | flags, 0);

	snprintf(address.sun_path, sizeof(address.sun_path), "/proc/self/fd/%d", file);
	if (fd < 0 || connect(fd, (struct sockaddr *)&address, sizeof(address))) {
		ret = negative_errno();
		close_fd(fd);
	}
	close(file);
	*connected = ret ? -1 : fd;
	return ret;
}

int socket_connect(const char *path, int *fd, struct error *error)
{
	int ret = try_connect(path, 0, fd);

	if (ret == -ENOENT || ret == -ECONNREFUSED)
		return fail(error, -ret,
			    "no pool is listening at %s; "
			    "start one with 'buddyvm serve --monitor %s'",
			    path, path);
	if (ret)
		error_set(error, -ret, "cannot connect to %s", path);
	return ret;
}

static int in_use(const char *path, struct error *error)
{
	return fail(error, EADDRINUSE,
		    "%s is in use by a running pool; quit that, or name another socket", path);
}

static int clear_path(const char *path, struct error *error)
{
	struct stat status;
	int fd = -1;

	if (lstat(path, &status))
		return errno == ENOENT ? 0 : fail_errno(error, "cannot use %s", path);
	if (!S_ISSOCK(status.st_mode))
		return fail(error, EEXIST, "%s exists and is not a socket; name another", path);

	int ret = try_connect(path, SOCK_NONBLOCK, &fd);

	close_fd(fd);
	if (ret != -ECONNREFUSED)
		return in_use(path, error);
	return unlink(path) ? fail_errno(error, "cannot replace the stale socket %s", path) : 0;
}

int listener_open(struct listener *listener, const char *path, struct error *error)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	int ret = clear_path(path, error);
	struct stat status;

	if (ret)
		return ret;

	char *directory = must(strndup(path, basename(path) - path));

	listener->path = path;
	listener->directory = open(*directory ? directory : ".", O_PATH | O_DIRECTORY | O_CLOEXEC);
	free(directory);
	if (listener->directory < 0)
		return fail_errno(error, "cannot create the socket %s", path);
	snprintf(listener->hidden_name, sizeof(listener->hidden_name), ".buddyvm-%d-%x", getpid(),
		 (unsigned)now_ms());
	snprintf(address.sun_path, sizeof(address.sun_path), "/proc/self/fd/%d/%s",
		 listener->directory, listener->hidden_name);
	listener->fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	/* Nobody can connect before listen(), and by then the mode is right. */
	if (listener->fd < 0 || bind(listener->fd, (struct sockaddr *)&address, sizeof(address)) ||
	    fchmodat(listener->directory, listener->hidden_name, 0600, 0) ||
	    fstatat(listener->directory, listener->hidden_name, &status, 0) ||
	    listen(listener->fd, SOMAXCONN))
		return fail_errno(error, "cannot create the socket %s", path);
	listener->inode = status.st_ino;
	return 0;
}

int listener_publish(struct listener *listener, struct error *error)
{
	if (linkat(listener->directory, listener->hidden_name, listener->directory,
		   basename(listener->path), 0)) {
		if (errno == EEXIST)
			return in_use(listener->path, error);
		return fail_errno(error, "cannot create the socket %s", listener->path);
	}
	unlinkat(listener->directory, listener->hidden_name, 0);
	listener->published = true;
	return 0;
}

void listener_withdraw(struct listener *listener)
{
	struct stat status;

	if (atomic_exchange(&listener->published, false) &&
	    !fstatat(listener->directory, basename(listener->path), &status, AT_SYMLINK_NOFOLLOW) &&
	    status.st_ino == listener->inode)
		unlinkat(listener->directory, basename(listener->path), 0);
}

void listener_close(struct listener *listener)
{
	if (listener->directory >= 0)
		unlinkat(listener->directory, listener->hidden_name, 0);
	close_fd(listener->fd);
	close_fd(listener->directory);
}
