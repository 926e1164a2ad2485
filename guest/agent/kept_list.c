#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <sys/file.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/uio.h>

#include "guest/agent/agent.h"
#include "guest/agent/mount_table.h"

/* Nobody reads them until the command has started, so they must fit in a pipe. */
#define MAX_WARNINGS 8
#define DIRECTORY "changes/%lx/mounts"
#define PLACE(list, number) PATH("%s/%lu", FD_PATH((list)->directory), number)

/* Reads or writes the list's file, with one call. */
static bool transfer(struct kept_list *list, int fd, typeof(&readv) call)
{
	const struct iovec parts[] = { { &list->last_number, sizeof(list->last_number) },
				       { list->mounts, list->count * sizeof(*list->mounts) } };

	return call(fd, parts, ARRAY_SIZE(parts)) == (ssize_t)(parts[0].iov_len + parts[1].iov_len);
}

bool kept_list_open(struct kept_list *list, const struct job *job, bool to_change)
{
	const struct path path = format_path("/" DIRECTORY, job->shares->message.changes);
	struct stat status;

	if (to_change)
		make_directory(path.text);
	*list = (struct kept_list){ .directory = open(path.text, O_RDONLY | O_CLOEXEC) };
	if (list->directory < 0 || flock(list->directory, to_change ? LOCK_EX : LOCK_SH))
		return (errno == ENOENT && !to_change) || failed("cannot lock the kept mounts");

	int fd = openat(list->directory, "list", O_RDONLY | O_CLOEXEC);

	if (fd < 0 || fstat(fd, &status))
		return errno == ENOENT || failed("cannot read the kept mounts");
	list->count = status.st_size / sizeof(*list->mounts);
	list->mounts = zalloc(status.st_size);

	bool ok = transfer(list, fd, readv) || failed("cannot read the kept mounts");

	close(fd);
	return ok;
}

void kept_list_close(struct kept_list *list)
{
	if (list->directory >= 0)
		close(list->directory);
	list->directory = -1;
}

/* Returns a descriptor, or a negative errno. */
static int open_source(const struct kept_mount *entry, const struct job *job)
{
	int fd = open(*entry->source
			      ? entry->source
			      : PATH(DIRECTORY "/%lu", job->shares->message.changes, entry->number),
		      O_PATH | O_CLOEXEC);

	return fd < 0 ? -errno : fd;
}

static bool mount_one(struct kept_mount *entry, int source)
{
	errno = -source;
	/* A source's path may lead to a shared mount, whose bind mount would be a peer. */
	if (source < 0 || !mounts_bind(FD_PATH(source), entry->at, entry->flags) ||
	    (*entry->source && mount(NULL, entry->at, NULL, MS_PRIVATE, NULL)))
		return failed("cannot mount %.120s%s%.120s, which an earlier command has kept",
			      entry->at, *entry->source ? " from " : "", entry->source);
	entry->id = mount_id_at(entry->at);
	return true;
}

/* The command has asked for its shares, so they go back on top. places has their real paths. */
static bool uncover_shares(const struct kept_mount *entry, const struct job *job, char **places)
{
	for (unsigned i = 1; i < job->nr_shares; i++)
		if (places[i] && path_below(places[i], entry->at) &&
		    !(entry->covers_share && !strcmp(places[i], entry->at)) &&
		    !mounts_bind_share(&job->shares[i]))
			return false;
	return true;
}

bool kept_list_mount(struct kept_list *list, const struct job *job, int errors)
{
	if (!list->count)
		return true;

	char **places = zalloc(job->nr_shares * sizeof(*places));
	int *sources = zalloc(list->count * sizeof(*sources));
	unsigned nr_dropped = 0;
	bool ok = true;

	/* Paths are resolved before any mount can cover them. */
	for (unsigned i = 1; i < job->nr_shares; i++)
		places[i] = realpath(job->shares[i].at, NULL);
	for (size_t i = 0; i < list->count; i++)
		sources[i] = open_source(&list->mounts[i], job);
	for (size_t i = 0; ok && i < list->count; i++) {
		struct kept_mount *entry = &list->mounts[i];

		if (mount_one(entry, sources[i])) {
			ok = uncover_shares(entry, job, places);
		} else if (job->options.keeps_mounts) {
			entry->id = -1;
			if (nr_dropped++ < MAX_WARNINGS)
				dprintf(errors, "buddyvm: warning: %s; it is dropped\n", failure());
		} else {
			const char *cause = strdupa(failure());

			errno = 0;
			ok = failed("%s; a command with --keep-mounts drops it", cause);
		}
		close(sources[i]);
	}
	for (unsigned i = 1; i < job->nr_shares; i++)
		free(places[i]);
	free(places);
	free(sources);
	return ok;
}

static bool hold(const char *place, int tree)
{
	struct statx status;

	/* The file system is not asked, since its server may be a program that has ended. */
	return !statx(tree, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, 0, &status) &&
	       (S_ISDIR(status.stx_mode) ? make_directory(place) : write_file(place, "")) &&
	       !move_mount(tree, "", AT_FDCWD, place, MOVE_MOUNT_F_EMPTY_PATH);
}

bool kept_list_add(struct kept_list *list, const struct kept_mount *entry, int tree)
{
	if (!*entry->source && !hold(PLACE(list, list->last_number + 1), tree))
		return failed("cannot keep the mount on %.200s", entry->at);
	list->mounts = must(reallocarray(list->mounts, list->count + 1, sizeof(*entry)));
	list->mounts[list->count] = *entry;
	list->mounts[list->count++].number = ++list->last_number;
	return true;
}

void kept_list_remove(struct kept_list *list, uint64_t number)
{
	size_t count = 0;

	for (size_t i = 0; i < list->count; i++)
		if (list->mounts[i].number != number)
			list->mounts[count++] = list->mounts[i];
	list->count = count;
}

static bool has_number(const struct kept_list *list, uint64_t number)
{
	for (size_t i = 0; i < list->count; i++)
		if (list->mounts[i].number == number)
			return true;
	return false;
}

void kept_list_release_unlisted(const struct job *job)
{
	struct kept_list list;
	DIR *places = kept_list_open(&list, job, true) ? opendir(FD_PATH(list.directory)) : NULL;

	for (const struct dirent *each; places && (each = readdir(places));) {
		uint64_t number = strtoul(each->d_name, NULL, 10);

		if (!number || has_number(&list, number))
			continue;
		/* Removing the mount point also releases the copies that other namespaces have. */
		umount2(PLACE(&list, number), MNT_DETACH);
		remove(PLACE(&list, number));
	}
	if (places)
		closedir(places);
	kept_list_close(&list);
	free(list.mounts);
}

bool kept_list_write(struct kept_list *list)
{
	int fd = openat(list->directory, "next", O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);

	/* A short write sets no errno. */
	errno = fd < 0 ? errno : ENOSPC;

	bool ok = (fd >= 0 && transfer(list, fd, writev) &&
		   !renameat(list->directory, "next", list->directory, "list")) ||
		  failed("cannot keep the mounts");

	close(fd);
	return ok;
}
