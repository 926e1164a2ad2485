/* A kernel's configuration: what it is, and whether it has all that commands need. */
#ifndef VMM_JOB_KCONFIG_H
#define VMM_JOB_KCONFIG_H

#include "vmm/boot/release.h"
#include "vmm/job/initramfs.h"
#include "vmm/machine/config.h"

/*
 * Fails if the kernel is known to lack something without which it cannot run a command. The message
 * names every missing option. Sets needs->pci if the user chose no transport, and the kernel has
 * only that one. May replace modules->config with a text that is closer to the kernel.
 */
int kconfig_check(const struct vm_config *vm, const struct kernel_identity *identity,
		  struct modules *modules, struct initramfs_needs *needs, struct error *error);
/* Says where buddyvm's config fragment is, as the end of a message about missing options. */
void kconfig_describe_remedy(struct error *remedy);

#endif
