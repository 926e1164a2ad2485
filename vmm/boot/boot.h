/*
 * Loading a guest: its kernel and initrd, and what tells it about the machine.
 *
 * The guest's physical memory is laid out by a second instance of the pool's allocator. The range
 * allocator reserves the kernel and places the initrd; the small boot objects then come from the
 * DMA zone, which here ends at 1 MiB, so that all RAM above that is the guest's own, in one piece.
 */
#ifndef VMM_BOOT_BOOT_H
#define VMM_BOOT_BOOT_H

#include "vmm/config.h"

/* How the first vCPU starts: with flat segments, interrupts off, and these. */
struct boot_entry {
	uint64_t ip, si, bx;
	uint64_t gdt;
	uint64_t page_table;    /* not 0: in long mode */
	uint64_t generation_id; /* its address */
	bool is_linux, is_32_bit;
};

#define BOOT_CODE_SELECTOR 0x10
#define BOOT_DATA_SELECTOR 0x18

int boot_load(struct guest *guest, const struct vm_config *config, struct boot_entry *entry,
	      struct error *error);
/* Gives the guest another VM generation ID, by which it knows that it has been cloned. */
int boot_new_generation(struct guest *guest, const struct boot_entry *entry, struct error *error);

#endif
