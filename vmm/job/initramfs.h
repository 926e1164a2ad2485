/* The initramfs of a guest that runs commands has the agent, its plan and the drivers it needs. */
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
/*
 * Builds the initramfs in a memfd. Fails, and names the option, if the kernel is known to lack a
 * driver.
 */
int initramfs_build(struct modules *modules, const struct initramfs_needs *needs, int *fd,
		    struct error *error);

#endif
