/* The initramfs of a guest that runs commands: the agent, its plan, and the drivers that it needs.
 */
#ifndef VMM_JOB_INITRAMFS_H
#define VMM_JOB_INITRAMFS_H

#include "vmm/job/modules.h"

struct initramfs_needs {
	bool pci, disks, network;
	bool power;          /* the button and pvpanic */
	uint64_t user_cards; /* a bit for each that is on a user network */
};

/* Whether the kernel is known to lack virtio-mmio, and may have virtio-pci. */
bool initramfs_needs_pci(struct modules *modules);
/* A file in memory. Fails, with the option's name, if the kernel is known to lack a driver. */
int initramfs_build(struct modules *modules, const struct initramfs_needs *needs, int *fd,
		    struct error *error);

#endif
