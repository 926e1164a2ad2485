/* What a client makes for a guest before it is launched: its initramfs and its user networks. */
#ifndef VMM_CLI_SUPPLIES_H
#define VMM_CLI_SUPPLIES_H

#include "job/helper.h"
#include "job/modules.h"
#include "vmm/options/options.h"

struct supplies {
	struct helper networks[VM_MAX_NETS];
	char *cmdline; /* of a guest that boots with an agent */
	bool pci;
	bool may_try_pci;  /* nothing says that the kernel has virtio-mmio, nor did the user choose
			    */
	struct error hint; /* for a kernel that turns out to lack a driver */
};

/* Leaves the descriptors in options->vm. Clear the supplies even if it fails. */
int supplies_make(struct supplies *supplies, struct options *options, struct error *error);
/* Waits for the networks if their guest has ended, so that their ports are free again. */
void supplies_clear(struct supplies *supplies, bool guest_has_ended);

#endif
