/*
 * A tree is a copy of the host's mounts under one path, attached nowhere, so that ".." leads
 * nowhere from its top. A copy does not follow the host: it lacks later mounts, and keeps alive
 * what the host has unmounted. A confined process cannot make another. So it leaves a child behind,
 * the mounter, which makes one on request and takes no other input.
 */
#ifndef VMM_JOB_TREE_H
#define VMM_JOB_TREE_H

#include <stdio.h>

#include "base/file.h"

enum {
	TREE_READ_ONLY = 1 << 0,
	TREE_ROOT = 1 << 1, /* the host's /dev, /proc, /sys and /run are left out */
	TREE_FLAT = 1 << 2, /* and with this, all that is mounted within it */
};

struct tree {
	const char *path; /* without symbolic links */
	unsigned flags;
	struct file_id file; /* what the path first led to. No other file is ever opened */
	int mounter;         /* a socket; -1 if the path is opened as it is, without a copy */
	FILE *mount_table;   /* gives POLLPRI when the host's mounts have changed; or NULL */
	char *mounts;        /* its lines for the tree, as they were before the latest copy */
};

/*
 * Makes the first copy and starts the mounter. *own_files gets a copy of /proc/self/fd. Returns
 * -ENOTSUP, without a message, if the caller may not have a mount namespace.
 */
int tree_start(struct tree *tree, int *top, int *own_files, struct error *error);
/* Returns a descriptor for the top as it is now, or a negative errno. */
int tree_open(struct tree *tree);
/* Whether the mounts within the tree have changed since it was last opened. */
bool tree_is_outdated(const struct tree *tree);
/* Whether TREE_ROOT leaves out this name in the top directory. */
bool tree_is_system_directory(const char *name);

#endif
