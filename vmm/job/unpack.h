/* Reading a file that may be compressed, as a kernel's modules are. */
#ifndef VMM_JOB_UNPACK_H
#define VMM_JOB_UNPACK_H

#include "base/error.h"
#include "base/util.h"

/* Its owner frees the bytes. A NUL follows them. */
struct blob {
	char *bytes;
	size_t size;
};

/* Takes xz, zstd and gzip, told apart by content. */
int unpack_file(const char *path, struct blob *blob, struct error *error);

#endif
