/*
 * A helper is confined to what its guest was given, so that a guest that subverts it gains nothing
 * more. Its files are limited by a root of its own or, where the host allows no namespace, by
 * Landlock.
 */
#ifndef VMM_JOB_CONFINE_H
#define VMM_JOB_CONFINE_H

#include "vmm/job/tree.h"

/*
 * Hides all but the tree, of which the caller sets the path and the flags, and opens its top. The
 * working directory becomes /proc/self/fd.
 */
int confine_to_share(struct tree *tree, int *top, struct error *error);
/* Hides all files. */
int confine_to_no_files(struct error *error);
/*
 * Call this last. It allows these system calls and those that any process needs. Of sockets, only
 * IPv4 ones can be made, and of special files only FIFOs and sockets. Other calls fail with ENOSYS.
 */
int confine_calls(const int *calls, size_t count, bool read_only, struct error *error);

#endif
