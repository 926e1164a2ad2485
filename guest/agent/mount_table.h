/* A namespace's mounts, as /proc/self/mountinfo lists them. */
#ifndef GUEST_AGENT_MOUNT_TABLE_H
#define GUEST_AGENT_MOUNT_TABLE_H

#include <stdbool.h>
#include <stddef.h>

struct mount_info {
	int id, parent_id;
	char *device;
	char *root; /* the part of the file system that is mounted */
	char *at, *options, *type;
};

/* Sorted by mount point. It is never freed, since a supervisor ends with its command. */
struct mount_table {
	struct mount_info *mounts;
	size_t count;
};

#define for_each_mount(each, table)                                                                \
	for (const struct mount_info *(each) = (table)->mounts;                                    \
	     (each) < (table)->mounts + (table)->count; (each)++)

/* proc is an open /proc, since a command may have unmounted its own. */
bool mount_table_read(struct mount_table *table, int proc);
/* Whether two mounts show the same files at the same place. */
bool mount_is_like(const struct mount_info *one, const struct mount_info *other);
/* The MS_ flags for a mount's options. */
unsigned long mount_flags(const struct mount_info *info);
/* The id of the topmost mount at this path; -1 if it cannot be reached, and before Linux 5.8. */
int mount_id_at(const char *path);

#endif
