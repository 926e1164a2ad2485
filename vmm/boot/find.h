/* Finding the file to boot: the host's own kernel, or the one in a directory. */
#ifndef VMM_BOOT_FIND_H
#define VMM_BOOT_FIND_H

#include "base/file.h"

/*
 * Replaces *path, which is allocated, if it is NULL or a directory. NULL stands for the kernel that
 * the host is running. A directory is a build tree, or an unpacked package with one kernel.
 */
int kernel_find(char **path, struct error *error);

#endif
