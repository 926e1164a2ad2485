#include "vmm/oci/state.h"

#include <dirent.h>
#include <fcntl.h>
#include <limits.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/new_file.h"
#include "base/text.h"
#include "base/thread.h"

#define STATE_FILE "facts.json"

const char *container_status_name(enum container_status status)
{
	static const char *const names[] = { "creating", "created", "running", "paused",
					     "stopped" };

	return names[status];
}

static int locate(struct container *container, const char *root, const char *id,
		  struct error *error)
{
	*container = (struct container){ .id = id, .lock = -1, .directory = path_join(root, id) };
	container->control = path_join(container->directory, "control");
	if (!*id || *id == '.' || strlen(id) > NAME_MAX || id[strspn(id, NAME_CHARACTERS)])
		return fail(error, EINVAL,
			    "'%.64s' is not an ID; use 1 to %d of A-Za-z0-9_.-, and no dot first",
			    id, NAME_MAX);
	return 0;
}

static int make_directory(const char *path)
{
	if (!mkdir(path, 0700))
		return 0;
	if (errno != ENOENT)
		return -1;

	char *parent = path_directory(path);
	bool has_parent =
		strlen(parent) < strlen(path) && (!make_directory(parent) || errno == EEXIST);

	free(parent);
	return has_parent ? mkdir(path, 0700) : -1;
}

int container_create(struct container *container, const char *root, const char *id,
		     struct error *error)
{
	int ret = locate(container, root, id, error);

	if (ret)
		return ret;
	if (make_directory(container->directory))
		return errno == EEXIST
			       ? fail(error, EEXIST, "container %s already exists", id)
			       : fail_errno(error, "cannot create %s", container->directory);

	/* The path must have no "..", for the sake of host_namespaces_hide_files(). */
	char *real = realpath(root, NULL);

	container_close(container);
	locate(container, real ?: root, id, error);
	free(real);
	container->state = json_object();
	container->lock = open(container->directory, O_RDONLY | O_CLOEXEC);
	return flock(container->lock, LOCK_EX)
		       ? fail_errno(error, "cannot lock %s", container->directory)
		       : 0;
}

void container_read(struct container *container)
{
	char *path = path_join(container->directory, STATE_FILE);
	int fd = open(container->directory, O_RDONLY | O_CLOEXEC);
	bool has_stopped = !flock(fd, LOCK_SH | LOCK_NB) || errno != EWOULDBLOCK;

	close_fd(fd);
	json_decref(container->state);
	container->state = json_load_file(path, JSON_DECODE_INT_AS_REAL, NULL) ?: json_object();
	container->status =
		has_stopped ? CONTAINER_STOPPED
			    : MIN(spec_number(container->state, "phase"), CONTAINER_STOPPED);
	free(path);
}

int container_open(struct container *container, const char *root, const char *id,
		   struct error *error)
{
	int ret = locate(container, root, id, error);

	if (ret)
		return ret;
	/* Engines look for these words. */
	if (access(container->directory, R_OK))
		return errno == ENOENT ? fail(error, ENOENT, "container %s does not exist", id)
				       : fail_errno(error, "cannot read %s", container->directory);
	container_read(container);
	return 0;
}

void container_close(struct container *container)
{
	close_fd(container->lock);
	json_decref(container->state);
	free(container->directory);
	free(container->control);
}

int container_write(struct container *container, enum container_status status, struct error *error)
{
	char *path = path_join(container->directory, STATE_FILE), *text;

	container->status = status;
	json_object_set_new(container->state, "phase", json_integer(status));
	text = must(json_dumps(container->state, JSON_COMPACT));

	int ret = new_file_put(path, text, error);

	free(text);
	free(path);
	return ret;
}

/* The directory stays if it holds anything else, and so is not ours. */
int container_remove(const struct container *container, struct error *error)
{
	DIR *directory = opendir(container->directory);

	for (struct dirent *entry; directory && (entry = readdir(directory));)
		if (!strcmp(entry->d_name, STATE_FILE) ||
		    !strncmp(entry->d_name, NEW_FILE_DRAFT, strlen(NEW_FILE_DRAFT)))
			unlinkat(dirfd(directory), entry->d_name, 0);
	if (directory)
		closedir(directory);
	unlink(container->control);
	return rmdir(container->directory) && errno != ENOENT
		       ? fail_errno(error, "cannot remove %s", container->directory)
		       : 0;
}

json_t *container_state(const struct container *container)
{
	uint64_t pid =
		container->status == CONTAINER_STOPPED ? 0 : spec_number(container->state, "pid");

	return json_pack("{s:s, s:s, s:s, s:I, s:s, s:O*}", "ociVersion", SPEC_VERSION, "id",
			 container->id, "status", container_status_name(container->status), "pid",
			 (json_int_t)pid, "bundle", spec_text(container->state, "bundle"),
			 "annotations", spec_at(container->state, "config.annotations"));
}
