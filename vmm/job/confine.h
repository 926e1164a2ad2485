/*
 * A helper is confined to what its guest was given, so that a guest that subverts it gains nothing
 * more. Its files are limited by a mount namespace or, where the host allows none, by Landlock.
 */
#ifndef VMM_JOB_CONFINE_H
#define VMM_JOB_CONFINE_H

#include "base/error.h"
#include "base/util.h"

enum {
	CONFINE_READ_ONLY = 1 << 0,
	CONFINE_ROOT = 1 << 1, /* the host's /dev, /proc, /sys and /run are left out */
	CONFINE_FLAT = 1 << 2, /* and with this, all that is mounted within it */
};

/*
 * Hides all but this directory or file, and opens it. The working directory becomes /proc/self/fd.
 */
int confine_to_share(const char *path, unsigned how, int *top, struct error *error);
/* Hides all but /etc/resolv.conf, which is read-only. */
int confine_to_resolver(struct error *error);
/*
 * Call this last. It allows these system calls and those that any process needs. Of sockets, only
 * IPv4 ones can be made, and of special files only FIFOs and sockets. Other calls fail with ENOSYS.
 */
int confine_calls(const int *calls, size_t count, bool read_only, struct error *error);

#endif
