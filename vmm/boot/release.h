/* What a client must know of a kernel before it makes an initramfs for it. */
#ifndef VMM_BOOT_RELEASE_H
#define VMM_BOOT_RELEASE_H

#include "base/error.h"
#include "base/util.h"

/* As `uname -r` would give it; empty if the file does not say. Fails unless it is 64-bit Linux. */
int kernel_read_release(const char *path, char *release, size_t size, struct error *error);

#endif
