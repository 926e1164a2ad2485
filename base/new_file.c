#include "base/new_file.h"

#include <fcntl.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/thread.h"

#define MODE 0600

static void name_draft(struct new_file *file)
{
	uint64_t number = 0;

	if (getrandom(&number, sizeof(number), 0) < 0 ||
	    asprintf(&file->draft, "%s/" NEW_FILE_DRAFT "%016lx", file->directory, number) < 0)
		abort();
}

int new_file_open(struct new_file *file, const char *path, struct error *error)
{
	struct stat status;

	*file = (struct new_file){ .fd = -1, .path = path, .directory = path_directory(path) };
	if (!stat(path, &status) && !S_ISREG(status.st_mode))
		return fail(error, EINVAL, "%s is %s; name a file", path,
			    S_ISDIR(status.st_mode) ? "a directory" : "a pipe, socket or device");
	file->fd = open(file->directory, O_TMPFILE | O_WRONLY | O_CLOEXEC, MODE);
	if (file->fd < 0 && errno == EOPNOTSUPP) {
		name_draft(file);
		file->fd = open(file->draft, O_CREAT | O_EXCL | O_WRONLY | O_CLOEXEC, MODE);
	}
	return file->fd < 0 ? fail_errno(error, "cannot write %s", path) : 0;
}

static int link_draft(struct new_file *file)
{
	char path[32];

	snprintf(path, sizeof(path), "/proc/self/fd/%d", file->fd);
	name_draft(file);
	return linkat(AT_FDCWD, path, AT_FDCWD, file->draft, AT_SYMLINK_FOLLOW);
}

int new_file_commit(struct new_file *file, struct error *error)
{
	if (fsync(file->fd) || (!file->draft && link_draft(file)) ||
	    rename(file->draft, file->path))
		return fail_errno(error, "cannot write %s", file->path);
	free(file->draft);
	file->draft = NULL;

	/* Should this fail, a crash of the host leaves the old file or the new one, each whole. */
	int directory = open(file->directory, O_RDONLY | O_CLOEXEC);

	if (directory >= 0)
		fsync(directory);
	close_fd(directory);
	return 0;
}

void new_file_close(struct new_file *file)
{
	if (file->draft)
		unlink(file->draft);
	close_fd(file->fd);
	free(file->draft);
	free(file->directory);
}

int new_file_put(const char *path, const char *text, struct error *error)
{
	struct new_file file;
	int ret = new_file_open(&file, path, error);

	if (!ret && (ret = write_at(file.fd, text, strlen(text), 0)))
		error_set(error, -ret, "cannot write %s", path);
	if (!ret)
		ret = new_file_commit(&file, error);
	new_file_close(&file);
	return ret;
}
