/* What a kernel's file says of itself, which a client needs to make an initramfs for it. */
#ifndef VMM_BOOT_RELEASE_H
#define VMM_BOOT_RELEASE_H

#include "base/error.h"
#include "base/util.h"

#define KERNEL_VERSION_BYTES 512

struct kernel_identity {
	char release[KERNEL_VERSION_BYTES]; /* as `uname -r` prints it; empty if the file lacks it
					     */
	bool is_32_bit, lacks_pvh;          /* either keeps it from running commands */
	/* Where the file has the kernel's code and data. In a bzImage they are compressed. */
	uint64_t image_offset, image_bytes;
};

/* Fails unless the kernel is Linux. */
int kernel_identify(const char *path, struct kernel_identity *identity, struct error *error);
/* Whether both files name their build, as `uname -v` does, and the names differ. */
bool kernel_builds_differ(const char *path, const char *other);

#endif
