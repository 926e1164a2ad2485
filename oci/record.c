#include "oci/record.h"

#include <dirent.h>
#include <fcntl.h>
#include <limits.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/new_file.h"
#include "base/text.h"
#include "base/thread.h"

#define FACTS_FILE "facts.json"

const char *phase_name(enum phase phase)
{
	static const char *const names[] = { "creating", "created", "running", "paused",
					     "stopped" };

	return names[phase];
}

static int locate(struct record *record, const char *root, const char *id, struct error *error)
{
	*record = (struct record){ .id = id, .lock = -1, .directory = path_join(root, id) };
	record->control = path_join(record->directory, "control");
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

int record_create(struct record *record, const char *root, const char *id, struct error *error)
{
	int ret = locate(record, root, id, error);

	if (ret)
		return ret;
	if (make_directory(record->directory))
		return errno == EEXIST ? fail(error, EEXIST, "container %s already exists", id)
				       : fail_errno(error, "cannot create %s", record->directory);

	/* Without "..", for the sake of outside_hide_files(). */
	char *real = realpath(root, NULL);

	record_close(record);
	locate(record, real ?: root, id, error);
	free(real);
	record->facts = json_object();
	record->lock = open(record->directory, O_RDONLY | O_CLOEXEC);
	return flock(record->lock, LOCK_EX) ? fail_errno(error, "cannot lock %s", record->directory)
					    : 0;
}

void record_read(struct record *record)
{
	char *path = path_join(record->directory, FACTS_FILE);
	int probe = open(record->directory, O_RDONLY | O_CLOEXEC);
	bool has_stopped = !flock(probe, LOCK_SH | LOCK_NB) || errno != EWOULDBLOCK;

	close_fd(probe);
	json_decref(record->facts);
	record->facts = json_load_file(path, JSON_DECODE_INT_AS_REAL, NULL) ?: json_object();
	record->phase = has_stopped ? PHASE_STOPPED
				    : MIN(spec_number(record->facts, "phase"), PHASE_STOPPED);
	free(path);
}

int record_open(struct record *record, const char *root, const char *id, struct error *error)
{
	int ret = locate(record, root, id, error);

	if (ret)
		return ret;
	/* Engines look for these words. */
	if (access(record->directory, R_OK))
		return errno == ENOENT ? fail(error, ENOENT, "container %s does not exist", id)
				       : fail_errno(error, "cannot read %s", record->directory);
	record_read(record);
	return 0;
}

void record_close(struct record *record)
{
	close_fd(record->lock);
	json_decref(record->facts);
	free(record->directory);
	free(record->control);
}

int record_write(struct record *record, enum phase phase, struct error *error)
{
	char *path = path_join(record->directory, FACTS_FILE), *text;

	record->phase = phase;
	json_object_set_new(record->facts, "phase", json_integer(phase));
	text = must(json_dumps(record->facts, JSON_COMPACT));

	int ret = new_file_put(path, text, error);

	free(text);
	free(path);
	return ret;
}

/* The directory stays if it holds anything else, and so is not ours. */
int record_remove(const struct record *record, struct error *error)
{
	DIR *directory = opendir(record->directory);

	for (struct dirent *entry; directory && (entry = readdir(directory));)
		if (!strcmp(entry->d_name, FACTS_FILE) ||
		    !strncmp(entry->d_name, NEW_FILE_DRAFT, strlen(NEW_FILE_DRAFT)))
			unlinkat(dirfd(directory), entry->d_name, 0);
	if (directory)
		closedir(directory);
	unlink(record->control);
	return rmdir(record->directory) && errno != ENOENT
		       ? fail_errno(error, "cannot remove %s", record->directory)
		       : 0;
}

json_t *record_state(const struct record *record)
{
	uint64_t pid = record->phase == PHASE_STOPPED ? 0 : spec_number(record->facts, "pid");

	return json_pack("{s:s, s:s, s:s, s:I, s:s, s:O*}", "ociVersion", SPEC_VERSION, "id",
			 record->id, "status", phase_name(record->phase), "pid", (json_int_t)pid,
			 "bundle", spec_text(record->facts, "bundle"), "annotations",
			 spec_at(record->facts, "config.annotations"));
}
