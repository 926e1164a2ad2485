/* Writing ACPI's tables, and the little of its byte code (AML) that describes our devices. */
#ifndef VMM_BOOT_AML_H
#define VMM_BOOT_AML_H

#include "base/util.h"

/* A writer appends to a buffer that starts out as zeros. */
struct writer {
	uint8_t *bytes;
	size_t used, size;
};

void put_bytes(struct writer *out, const void *data, size_t size);
void put_zeros(struct writer *out, size_t size);
/* Little-endian. */
void put_number(struct writer *out, uint64_t value, size_t size);

/* The body of the DSDT. */
void aml_describe_devices(struct writer *out, unsigned nr_mmio_devices, bool has_pci,
			  uint32_t generation_address);

#endif
