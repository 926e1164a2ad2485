/*
 * The loader puts a guest's kernel and initrd into its memory, with the tables that describe the
 * machine.
 *
 * The guest's physical memory is laid out by a second instance of the pool's allocator. The range
 * allocator reserves the kernel and places the initrd. The small boot objects then come from the
 * DMA zone, which here ends at 1 MiB, so that all RAM above that is the guest's own, in one piece.
 */
#ifndef VMM_BOOT_BOOT_H
#define VMM_BOOT_BOOT_H

#include "vmm/machine/config.h"
#include "vmm/machine/entry.h"

int boot_load(struct guest *guest, const struct vm_config *config, struct boot_entry *entry,
	      struct error *error);
/* Gives the guest another VM generation ID, by which it knows that it has been cloned. */
int boot_new_generation(struct guest *guest, const struct boot_entry *entry, struct error *error);

#endif
