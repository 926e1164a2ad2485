#include "base/file.h"

#include <fcntl.h>
#include <glob.h>
#include <limits.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

int file_open(struct file *file, const char *path, int flags, struct error *error)
{
	int fd = open(path, flags | O_CLOEXEC | O_NONBLOCK | O_NOCTTY);
	struct stat status;

	file->fd = -1;
	if (fd < 0)
		return fail_errno(error, "cannot open %s", path);
	if (fstat(fd, &status) || !(S_ISREG(status.st_mode) || S_ISBLK(status.st_mode))) {
		close(fd);
		return fail(error, EINVAL, "%s is %s; name a file", path,
			    S_ISDIR(status.st_mode) ? "a directory" : "a pipe, socket or device");
	}
	file->fd = fd;
	file->size_bytes = S_ISREG(status.st_mode) ? status.st_size : lseek(fd, 0, SEEK_END);
	return 0;
}

/* `mount -o loop` takes no lock. A loop device that we may not open is taken to be mounted. */
static int check_loop_devices(const char *path, struct error *error)
{
	char backing[PATH_MAX], name[32], device[64];
	glob_t loops;
	int ret = 0;

	if (glob("/sys/block/loop*/loop/backing_file", 0, NULL, &loops))
		return 0;
	for (size_t i = 0; !ret && i < loops.gl_pathc; i++) {
		if (!file_read_line(loops.gl_pathv[i], "", backing, sizeof(backing)) ||
		    !file_is_same(path, backing) ||
		    sscanf(loops.gl_pathv[i], "/sys/block/%31[^/]", name) != 1)
			continue;
		snprintf(device, sizeof(device), "/dev/%s", name);

		int fd = open(device, O_RDONLY | O_EXCL | O_CLOEXEC);

		if (fd < 0)
			ret = fail(error, EBUSY,
				   "%s is in use by the host, as %s; unmount and detach that first",
				   path, device);
		else
			close(fd);
	}
	globfree(&loops);
	return ret;
}

/* Both kinds of lock, since QEMU looks for fcntl()'s and flock(1) for flock()'s. */
int file_lock(int fd, const char *path, bool to_write, const char *remedy, struct error *error)
{
	struct flock range = { .l_type = to_write ? F_WRLCK : F_RDLCK };

	if ((flock(fd, (to_write ? LOCK_EX : LOCK_SH) | LOCK_NB) ||
	     fcntl(fd, F_OFD_SETLK, &range)) &&
	    errno == EAGAIN)
		return fail(error, EBUSY, "%s is in use and locked; %s", path, remedy);
	return to_write ? check_loop_devices(path, error) : 0;
}

int file_create(const char *path, int *created, struct error *error)
{
	/* Appending keeps a log that is rotated by truncation from starting with a hole. */
	const int flags = O_APPEND | O_NONBLOCK | O_NOCTTY | O_CLOEXEC;
	int fd = open(path, O_WRONLY | O_CREAT | flags, 0666), ret = 0;
	struct stat status = { 0 };

	/* A FIFO that has no reader yet. */
	if (fd < 0 && errno == ENXIO)
		fd = open(path, O_RDWR | flags);
	if (fd < 0)
		return fail_errno(error, "cannot write to %s", path);

	bool regular = !fstat(fd, &status) && S_ISREG(status.st_mode);

	if (S_ISBLK(status.st_mode))
		ret = fail(error, EINVAL, "%s is a block device; name a file", path);
	else if (regular)
		ret = file_lock(fd, path, true, "name another file", error);
	if (!ret && regular && ftruncate(fd, 0))
		ret = fail_errno(error, "cannot write to %s", path);
	if (ret)
		close(fd);
	else
		*created = fd;
	return ret;
}

struct file_id file_identify(const char *path)
{
	struct stat status;

	if (!path || stat(path, &status))
		return (struct file_id){ 0 };
	return (struct file_id){ status.st_dev, status.st_ino };
}

bool file_is_same(const char *path, const char *other)
{
	struct file_id a = file_identify(path), b = file_identify(other);

	return (a.device || a.inode) && a.device == b.device && a.inode == b.inode;
}

char *path_directory(const char *path)
{
	const char *slash = strrchr(path, '/');

	return must(slash ? strndup(path, MAX(slash - path, 1)) : strdup("."));
}

char *path_join(const char *directory, const char *name)
{
	char *path;

	if (asprintf(&path, "%s/%s", strcmp(directory, "/") ? directory : "", name) < 0)
		abort();
	return path;
}

char *path_resolve(const char *directory, const char *path)
{
	return directory && *path != '/' ? path_join(directory, path) : must(strdup(path));
}

bool file_read_line(const char *path, const char *prefix, char *value, size_t size)
{
	FILE *file = fopen(path, "re");
	char line[PATH_MAX];
	bool found = false;

	if (!file)
		return false;
	while (!found && fgets(line, sizeof(line), file))
		found = !strncmp(line, prefix, strlen(prefix));
	fclose(file);
	if (found) {
		line[strcspn(line, "\n")] = '\0';
		snprintf(value, size, "%s", line + strlen(prefix));
	}
	return found;
}

int read_at(int fd, void *data, size_t size, uint64_t offset)
{
	for (size_t done = 0; done < size;) {
		ssize_t n = pread(fd, (char *)data + done, size - done, (off_t)(offset + done));

		if (n <= 0)
			return n ? negative_errno() : -ENODATA;
		done += n;
	}
	return 0;
}

int write_at(int fd, const void *data, size_t size, uint64_t offset)
{
	for (size_t done = 0; done < size;) {
		ssize_t n =
			pwrite(fd, (const char *)data + done, size - done, (off_t)(offset + done));

		if (n <= 0)
			return n ? negative_errno() : -ENOSPC;
		done += n;
	}
	return 0;
}

bool send_descriptors(int socket, const void *data, size_t size, const int *fds, unsigned count)
{
	size_t fds_bytes = count * sizeof(*fds);
	struct cmsghdr *control = zalloc(CMSG_SPACE(fds_bytes));
	struct msghdr message = { .msg_iov = &(struct iovec){ (void *)data, size },
				  .msg_iovlen = 1,
				  .msg_control = control,
				  .msg_controllen = CMSG_SPACE(fds_bytes) };

	*control = (struct cmsghdr){ .cmsg_len = CMSG_LEN(fds_bytes),
				     .cmsg_level = SOL_SOCKET,
				     .cmsg_type = SCM_RIGHTS };
	memcpy((char *)control + CMSG_LEN(0), fds, fds_bytes);

	bool is_sent = sendmsg(socket, &message, MSG_NOSIGNAL) == (ssize_t)size;

	free(control);
	return is_sent;
}
