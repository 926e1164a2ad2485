/*
 * Before a command starts, the server lists what the host has changed among the files that the
 * guest has cached. Only those are looked up again, so all other pages stay.
 *
 * A root's overlay has its own cache of names, and does not expect its lower directory to change.
 * Remounting empties that cache, except for the names that a program is using.
 */
#include <ctype.h>
#include <dirent.h>
#include <fcntl.h>
#include <mntent.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/utsname.h>
#include <sys/xattr.h>

#include "guest/agent/servers.h"

#define SCRATCH_NAME ".buddyvm-refresh"

/* One of the server's records, and where the guest has its file. */
struct change {
	enum fs_change kind;
	const char *path;
	char lower[PATH_MAX], upper[PATH_MAX], merged[PATH_MAX];
};

static void locate(struct change *change, const struct server *server, const char *record)
{
	change->kind = (uint8_t)*record++;
	change->path = record;
	snprintf(change->lower, PATH_MAX, "%s%s", TOP_PATH(server), record);
	snprintf(change->upper, PATH_MAX, "%s%s", CHANGES_PATH(server, "/upper"), record);
	snprintf(change->merged, PATH_MAX, "%s%s", SERVER_PATH(server, "/root"), record);
}

static bool read_status(const char *path, struct statx *status)
{
	return !statx(AT_FDCWD, path, AT_SYMLINK_NOFOLLOW | AT_STATX_FORCE_SYNC, STATX_BASIC_STATS,
		      status);
}

/* Linux looks a name up anew before it creates it. A link to a directory then fails. */
static void revalidate(const struct change *change)
{
	struct statx status;

	if (change->kind == FS_CHANGE_NAME)
		(void)!link("/", change->lower);
	else
		read_status(change->lower, &status);
}

/* Older kernels trust their cache even then. */
static bool can_revalidate(void)
{
	struct utsname kernel;

	return !uname(&kernel) && strverscmp(kernel.release, "5.11") >= 0;
}

static void drop_unused_names(const char *mount_point)
{
	mount(NULL, mount_point, NULL, MS_REMOUNT, NULL);
}

/* A directory on the way may have become a link, which leads to a file of another name. */
static bool has_real_parent(const char *path)
{
	char *parent = strndupa(path, strrchr(path, '/') - path), real[PATH_MAX];

	return realpath(parent, real) && !strcmp(real, parent);
}

/* Whether the upper directory has a copy of the host's directory, and not the guest's own. */
static bool is_copied_directory(const struct change *change, struct stat *upper)
{
	return !lstat(change->upper, upper) && S_ISDIR(upper->st_mode) &&
	       has_real_parent(change->upper) &&
	       lgetxattr(change->upper, "trusted.overlay.origin", NULL, 0) >= 0;
}

/* What the guest has written itself is never old. */
static bool shows_old_file(const struct change *change)
{
	struct statx merged;
	struct stat upper;

	if (!lstat(change->upper, &upper))
		return is_copied_directory(change, &upper);
	return read_status(change->merged, &merged) && !merged.stx_nlink &&
	       has_real_parent(change->merged);
}

static bool has_mount_within(const char *process, const char *path)
{
	FILE *mounts = setmntent(PATH("/proc/%s/mounts", process), "re");
	bool found = false;

	for (const struct mntent *each; mounts && !found && (each = getmntent(mounts));)
		found = path_below(each->mnt_dir, path);
	if (mounts)
		endmntent(mounts);
	return found;
}

/* Whether a process in this root has a mount on the path, or under it. */
static bool is_mount_point(const struct server *root, const char *path)
{
	DIR *processes = server_is_used(root) ? opendir("/proc") : NULL;
	struct stat overlay, theirs;
	bool found = false;

	stat(SERVER_PATH(root, "/root"), &overlay);
	for (const struct dirent *entry; processes && !found && (entry = readdir(processes));)
		found = isdigit(entry->d_name[0]) &&
			!stat(PATH("/proc/%s/root", entry->d_name), &theirs) &&
			theirs.st_dev == overlay.st_dev && has_mount_within(entry->d_name, path);
	if (processes)
		closedir(processes);
	return found;
}

/*
 * Deleting a mount point unmounts it for every command, whose writes to a share would then stay in
 * the guest. Only a file that the host has replaced is worth that, as it is on the host.
 */
static bool must_stay(const struct server *root, const struct change *change)
{
	struct stat old, new;

	if (lstat(change->merged, &old) ||
	    (!S_ISDIR(old.st_mode) && (lstat(change->lower, &new) || new.st_ino != old.st_ino)))
		return false;
	return is_mount_point(root, change->path);
}

/*
 * The overlay gives up a name that is in use only when the file is deleted through it. That leaves
 * a whiteout, which would hide the host's new file. A directory in which the guest has files of its
 * own is not empty, and stays.
 */
static bool remove_old_file(const struct server *root, const struct change *change)
{
	struct stat upper;

	if (!shows_old_file(change))
		return false;
	if (must_stay(root, change)) {
		write_file(SERVER_PATH(root, "/stale"), "");
		return false;
	}
	if (remove(change->merged))
		return false;
	if (!lstat(change->upper, &upper) && S_ISCHR(upper.st_mode) && !upper.st_rdev)
		unlink(change->upper);
	setxattr(TOP_PATH(root), FS_XATTR_REMOVED, change->path, strlen(change->path), 0);
	return true;
}

/* While a copied directory is open, the overlay keeps its listing until the guest changes it. */
static void drop_listing(const struct change *change)
{
	int directory = open(change->merged, O_PATH | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);

	if (!mknodat(directory, SCRATCH_NAME, S_IFREG, 0))
		unlinkat(directory, SCRATCH_NAME, 0);
	close(directory);
}

/* Once a directory has been copied up, the overlay shows the copy's status. */
static void update_directory(const struct change *change, bool may_be_open)
{
	struct stat lower, upper;

	if (!is_copied_directory(change, &upper) || lstat(change->lower, &lower) ||
	    !S_ISDIR(lower.st_mode))
		return;
	if (change->kind == FS_CHANGE_ACCESS && !lchown(change->merged, lower.st_uid, lower.st_gid))
		chmod(change->merged, lower.st_mode & ALLPERMS);
	if (may_be_open)
		drop_listing(change);

	const struct stat *later = lower.st_mtime >= upper.st_mtime ? &lower : &upper;

	utimensat(AT_FDCWD, change->upper,
		  (struct timespec[]){ { .tv_nsec = UTIME_OMIT }, later->st_mtim }, 0);
}

static void apply(const struct server *server, char *const *records, size_t count)
{
	bool is_complete = can_revalidate(), has_removed = false;
	struct change change;

	for (size_t i = 0; i < count; i++) {
		locate(&change, server, records[i]);
		is_complete &= change.kind != FS_CHANGE_TOO_MUCH;
		revalidate(&change);
	}
	if (server->is_root)
		drop_unused_names(SERVER_PATH(server, "/root"));
	if (!is_complete)
		drop_unused_names("/host");
	for (size_t i = 0; server->is_root && i < count; i++) {
		locate(&change, server, records[i]);
		if (change.kind == FS_CHANGE_NAME)
			has_removed |= remove_old_file(server, &change);
		else
			update_directory(&change, server_is_used(server));
	}
	/* Another command may have looked while there was a whiteout. */
	if (has_removed)
		drop_unused_names(SERVER_PATH(server, "/root"));
}

static int children_first(const void *a, const void *b)
{
	return strcmp(*(char *const *)b + 1, *(char *const *)a + 1);
}

static bool refresh(const struct server *server)
{
	char *list = NULL, **records = NULL;
	size_t size = 0, count = 0;
	ssize_t added = FS_CHANGES_BYTES;

	while (added == FS_CHANGES_BYTES) {
		list = must(realloc(list, size + FS_CHANGES_BYTES + 1));
		added = getxattr(TOP_PATH(server), FS_XATTR_CHANGES, list + size, FS_CHANGES_BYTES);
		size += MAX(added, 0);
	}
	list[size] = '\0';
	for (char *record = list; *record; record += strlen(record) + 1) {
		records = must(reallocarray(records, count + 1, sizeof(*records)));
		records[count++] = record;
	}
	if (count) {
		qsort(records, count, sizeof(*records), children_first);
		apply(server, records, count);
	}
	free(records);
	free(list);
	return added >= 0;
}

bool refresh_caches(const struct server *server)
{
	/* A supervisor that was killed here has lost changes, and may have left part of a list. */
	if (!access(SERVER_PATH(server, "/refreshing"), F_OK) && refresh(server))
		apply(server, (char *[]){ (char[]){ FS_CHANGE_TOO_MUCH, '\0' } }, 1);
	write_file(SERVER_PATH(server, "/refreshing"), "");
	/* An old name had to stay, and may have become unused since. */
	if (!access(SERVER_PATH(server, "/stale"), F_OK)) {
		if (!server_is_used(server))
			unlink(SERVER_PATH(server, "/stale"));
		drop_unused_names(SERVER_PATH(server, "/root"));
	}
	return refresh(server) && !unlink(SERVER_PATH(server, "/refreshing"));
}
