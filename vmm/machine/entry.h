/* The state in which a guest's first vCPU starts. The loader decides it. */
#ifndef VMM_MACHINE_ENTRY_H
#define VMM_MACHINE_ENTRY_H

#include "base/util.h"

/* Segments are flat, and interrupts are off. */
struct boot_entry {
	uint64_t ip, si, bx;
	uint64_t gdt;
	uint64_t page_table;    /* not 0: in long mode */
	uint64_t generation_id; /* its address */
	bool is_linux, is_32_bit;
};

#define BOOT_CODE_SELECTOR 0x10
#define BOOT_DATA_SELECTOR 0x18

#endif
