/* Reading a kernel's release, which a client needs to find the modules for an initramfs. */
#ifndef VMM_BOOT_RELEASE_H
#define VMM_BOOT_RELEASE_H

#include "base/error.h"
#include "base/util.h"

/*
 * Gets what `uname -r` would print; empty if the file does not say. Fails unless the kernel is
 * 64-bit Linux.
 */
int kernel_read_release(const char *path, char *release, size_t size, struct error *error);

#endif
