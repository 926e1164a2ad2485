#include "guest/agent/mount_table.h"

#include <fcntl.h>
#include <mntent.h>
#include <sys/mount.h>
#include <sys/stat.h>

#include "guest/agent/agent.h"

/* Linux writes white space and backslashes as a backslash and three octal digits. */
static char *take_field(char **line)
{
	char *from = strsep(line, " "), *field = zalloc(strlen(from) + 1);

	for (char *to = field; *from; to++) {
		*to = *from++;
		if (*to == '\\') {
			*to = (char)((from[0] - '0') << 6 | (from[1] - '0') << 3 | (from[2] - '0'));
			from += 3;
		}
	}
	return field;
}

static void parse(char *line, struct mount_info *info)
{
	info->id = (int)strtol(strsep(&line, " "), NULL, 10);
	info->parent_id = (int)strtol(strsep(&line, " "), NULL, 10);
	info->device = take_field(&line);
	info->root = take_field(&line);
	info->at = take_field(&line);
	info->options = take_field(&line);
	while (strcmp(strsep(&line, " "), "-") != 0)
		;
	info->type = take_field(&line);
}

static int compare_mount_points(const void *a, const void *b)
{
	return strcmp(((const struct mount_info *)a)->at, ((const struct mount_info *)b)->at);
}

bool mount_table_read(struct mount_table *table, int proc)
{
	int fd = openat(proc, "self/mountinfo", O_RDONLY | O_CLOEXEC);
	FILE *file = fd < 0 ? NULL : fdopen(fd, "r");
	char *line = NULL;
	size_t size = 0;

	*table = (struct mount_table){ 0 };
	if (!file)
		return failed("cannot list the mounts");
	while (getline(&line, &size, file) > 0) {
		table->mounts =
			must(reallocarray(table->mounts, table->count + 1, sizeof(*table->mounts)));
		parse(line, &table->mounts[table->count++]);
	}

	bool ok = !ferror(file) || failed("cannot list the mounts");

	free(line);
	fclose(file);
	if (table->count)
		qsort(table->mounts, table->count, sizeof(*table->mounts), compare_mount_points);
	return ok;
}

bool mount_is_like(const struct mount_info *one, const struct mount_info *other)
{
	return !strcmp(one->at, other->at) && !strcmp(one->device, other->device) &&
	       !strcmp(one->root, other->root);
}

unsigned long mount_flags(const struct mount_info *info)
{
	static const struct {
		const char *name;
		unsigned long flag;
	} names[] = {
		{ "ro", MS_RDONLY },       { "nosuid", MS_NOSUID },
		{ "nodev", MS_NODEV },     { "noexec", MS_NOEXEC },
		{ "noatime", MS_NOATIME }, { "nosymfollow", MS_NOSYMFOLLOW },
	};
	unsigned long flags = 0;

	for (size_t i = 0; i < ARRAY_SIZE(names); i++)
		if (hasmntopt(&(struct mntent){ .mnt_opts = info->options }, names[i].name))
			flags |= names[i].flag;
	return flags;
}

int mount_id_at(const char *path)
{
	const int flags = AT_SYMLINK_NOFOLLOW | AT_NO_AUTOMOUNT | AT_STATX_DONT_SYNC;
	struct statx status;

	/* Linux gives the id unasked. Asking for nothing also works on another user's FUSE. */
	return statx(AT_FDCWD, path, flags, 0, &status) || !(status.stx_mask & STATX_MNT_ID)
		       ? -1
		       : (int)status.stx_mnt_id;
}
