/* Reading what may be compressed, as a kernel and its modules are. */
#ifndef VMM_JOB_UNPACK_H
#define VMM_JOB_UNPACK_H

#include "base/error.h"
#include "base/util.h"

#define GZIP_MAGIC "\x1f\x8b"

/* Its owner frees the bytes. A NUL follows them. */
struct blob {
	char *bytes;
	size_t size;
};

/*
 * Replaces the bytes if they start as xz, zstd, gzip or LZ4 do. If they are damaged, it fails and
 * frees them.
 */
int unpack(struct blob *blob);
/* Reads a file, and unpacks it likewise. */
int unpack_file(const char *path, struct blob *blob, struct error *error);

#endif
