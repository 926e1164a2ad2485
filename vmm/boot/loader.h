/* What the parts of the loader share. */
#ifndef VMM_BOOT_LOADER_H
#define VMM_BOOT_LOADER_H

#include "base/file.h"
#include "vmm/boot/boot.h"

#define KERNEL_MAX_SEGMENTS 16
#define KERNEL_HEADER_BYTES 1024
#define MAX_CMDLINE_BYTES 8192
#define MAX_MAP_ENTRIES 8
#define BZIMAGE_MAGIC "HdrS"
#define BZIMAGE_MAGIC_OFFSET 0x202

struct loader;

struct kernel_segment {
	uint64_t address, file_offset, file_bytes, memory_bytes;
};

struct kernel {
	uint8_t header[KERNEL_HEADER_BYTES]; /* the start of the file */
	struct kernel_segment segments[KERNEL_MAX_SEGMENTS];
	unsigned nr_segments;
	uint64_t entry;
	uint64_t initrd_limit, cmdline_bytes;
	bool is_linux;
	bool lacks_pvh; /* parsing has failed for this alone, and the segments are known */
	/* Called last: writes what the kernel's boot protocol asks for. */
	int (*hand_over)(struct loader *loader, struct boot_entry *entry);
};

struct map_entry {
	uint64_t address, size_bytes;
	uint32_t type; /* as in E820 */
};

struct loader {
	struct guest *guest;
	const struct vm_config *config;
	struct error *error;
	struct kernel kernel;
	struct buddy *layout;

	struct guest_extent initrd, acpi;
	uint64_t cmdline; /* its address */
	struct map_entry map[MAX_MAP_ENTRIES];
	unsigned nr_map_entries;
};

/* As file_open(), with the remedy for a kernel that we may not read. */
int kernel_open(struct file *file, const char *path, struct error *error);
/* A kernel's file is untrusted. Both parsers check every value that they take from it. */
int bzimage_parse(const struct file *file, struct kernel *kernel, struct error *error);
int pvh_parse(const struct file *file, struct kernel *kernel, struct error *error);
/* Tells the formats apart by content. */
int kernel_parse(const struct file *file, struct kernel *kernel, struct error *error);

/* Finds room for a boot object, below 512 KiB. */
int loader_alloc(struct loader *loader, size_t size, uint64_t *address);
/* Finds room for a boot object, and writes it there. */
int loader_place(struct loader *loader, const void *data, size_t size, uint64_t *address);

/* The distance between two of the guest's nodes. */
unsigned loader_distance(const struct loader *loader, unsigned from, unsigned to);

#define ACPI_BYTES (8 * KIB)
#define ACPI_GENERATION_OFFSET (ACPI_BYTES - VM_GENERATION_BYTES)
#define ACPI_RSDP_BYTES 36
#define DTB_BYTES (32 * KIB)

/* Fills ACPI_BYTES that will lie at loader->acpi, the root pointer first. */
void acpi_build(const struct loader *loader, uint8_t *tables);
/* Fills up to DTB_BYTES, and returns the size. */
size_t dtb_build(const struct loader *loader, const char *cmdline, void *blob);

#endif
