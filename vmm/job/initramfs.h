/* The initramfs of a guest that runs commands has the agent, its plan and the drivers it needs. */
#ifndef VMM_JOB_INITRAMFS_H
#define VMM_JOB_INITRAMFS_H

#include "vmm/job/modules.h"

struct initramfs_needs {
	bool pci, disks, network;
	bool power;          /* the button and pvpanic */
	uint64_t user_cards; /* a bit for each that is on a user network */
};

struct initramfs_driver {
	const char *module, *option; /* without an option, the guest can do without */
	bool is_wanted;
};

/* Gets one of the drivers that an initramfs may have. Returns false after the last. */
bool initramfs_driver(const struct initramfs_needs *needs, unsigned index,
		      struct initramfs_driver *driver);
/* Builds the initramfs in a memfd, with those of the wanted drivers that are modules. */
int initramfs_build(struct modules *modules, const struct initramfs_needs *needs, int *fd,
		    struct error *error);

#endif
