/* A kernel's command line, split into words as Linux splits it. */
#ifndef VMM_BOOT_CMDLINE_H
#define VMM_BOOT_CMDLINE_H

#include "vmm/machine/config.h"

/* Returns the user's text, with our words added where the kernel sees them. The caller frees it. */
char *cmdline_compose(const char *text, unsigned nr_devices, uint64_t dtb_address);
/* Returns a word that would leave Linux without its devices on this machine, or NULL. */
const char *cmdline_find_harmful(const char *text);

#endif
