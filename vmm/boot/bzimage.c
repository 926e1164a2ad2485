/* Linux's x86 boot protocol, through the 64-bit entry point if there is one, else the 32-bit. */
#include <asm/bootparam.h>

#include "vmm/boot/loader.h"

#define SECTOR_BYTES 512
#define DEFAULT_SETUP_SECTORS 4
#define PARAGRAPH_BYTES 16
#define FIRST_PROTOCOL_WITH_INIT_SIZE 0x020a
#define ENTRY_64_OFFSET 0x200
#define UNKNOWN_LOADER 0xff

#define PTE_PRESENT_WRITABLE 0x03
#define PTE_HUGE 0x80
#define PTES (PAGE_BYTES / sizeof(uint64_t))
#define MAPPED_GIB 4

static struct setup_header header_of(const struct kernel *kernel)
{
	const size_t offset = offsetof(struct boot_params, hdr);
	/* The header ends where the jump at its start leads. */
	size_t end = offsetof(struct boot_params, hdr.header) +
		     kernel->header[offsetof(struct boot_params, hdr.jump) + 1];
	struct setup_header header = { 0 };

	memcpy(&header, kernel->header + offset, MIN(end - offset, sizeof(header)));
	return header;
}

/* The 64-bit entry point wants an identity map: a root, a table of GiBs, and one for each GiB. */
static int map_low_memory(struct loader *loader, uint64_t *root)
{
	uint64_t tables[2 + MAPPED_GIB][PTES] = { 0 };
	int ret = loader_alloc(loader, sizeof(tables), root);

	if (ret)
		return ret;
	tables[0][0] = (*root + PAGE_BYTES) | PTE_PRESENT_WRITABLE;
	for (uint64_t gib = 0; gib < MAPPED_GIB; gib++) {
		tables[1][gib] = (*root + (2 + gib) * PAGE_BYTES) | PTE_PRESENT_WRITABLE;
		for (uint64_t i = 0; i < PTES; i++)
			tables[2 + gib][i] =
				(gib * GIB + i * BLOCK_BYTES) | PTE_HUGE | PTE_PRESENT_WRITABLE;
	}
	return guest_write(loader->guest, *root, tables, sizeof(tables), loader->error);
}

static int hand_over(struct loader *loader, struct boot_entry *entry)
{
	struct boot_params params = { .hdr = header_of(&loader->kernel) };
	int ret = 0;

	params.hdr.type_of_loader = UNKNOWN_LOADER;
	params.hdr.code32_start = loader->kernel.entry;
	params.hdr.cmd_line_ptr = loader->cmdline;
	params.hdr.ramdisk_image = loader->initrd.address;
	params.hdr.ramdisk_size = loader->initrd.size_bytes;
	params.hdr.setup_data = 0;
	params.acpi_rsdp_addr = loader->acpi.address;
	params.e820_entries = loader->nr_map_entries;
	for (unsigned i = 0; i < loader->nr_map_entries; i++)
		params.e820_table[i] =
			(struct boot_e820_entry){ loader->map[i].address, loader->map[i].size_bytes,
						  loader->map[i].type };
	entry->is_32_bit = !(params.hdr.xloadflags & XLF_KERNEL_64);
	if (!entry->is_32_bit) {
		entry->ip += ENTRY_64_OFFSET;
		ret = map_low_memory(loader, &entry->page_table);
	}
	return ret ? ret : loader_place(loader, &params, sizeof(params), &entry->si);
}

int bzimage_parse(const struct file *file, struct kernel *kernel, struct error *error)
{
	struct setup_header header = header_of(kernel);
	uint64_t sectors = header.setup_sects ? header.setup_sects : DEFAULT_SETUP_SECTORS;
	uint64_t offset = (sectors + 1) * SECTOR_BYTES;
	uint64_t expected = offset + (uint64_t)header.syssize * PARAGRAPH_BYTES;

	if (file->size_bytes <= offset || align_up(file->size_bytes, PARAGRAPH_BYTES) < expected)
		return fail(error, ENOEXEC,
			    "the bzImage is truncated: %lu of %lu bytes; fetch it again",
			    file->size_bytes, expected);
	if (header.version < FIRST_PROTOCOL_WITH_INIT_SIZE || !(header.loadflags & LOADED_HIGH))
		return fail(error, ENOEXEC,
			    "its boot protocol is %u.%02u; "
			    "use Linux 2.6.31 or later, which has 2.10",
			    header.version >> 8, header.version & 0xff);

	/* Wherever it is loaded, it unpacks itself at the address that it prefers. */
	uint64_t runs_at = MAX(header.pref_address, MIB), size = file->size_bytes - offset;
	uint64_t loads_at = header.relocatable_kernel ? runs_at : MIB;

	if (runs_at >= GUEST_HOLE_START)
		return fail(error, ENOEXEC, "the bzImage is damaged: it asks to be at %#lx",
			    runs_at);
	kernel->segments[kernel->nr_segments++] =
		(struct kernel_segment){ loads_at, offset, size,
					 MAX(size, runs_at + header.init_size - loads_at) };
	kernel->entry = loads_at;
	kernel->initrd_limit = header.initrd_addr_max + UINT64_C(1);
	kernel->cmdline_bytes = header.cmdline_size + UINT64_C(1);
	kernel->is_linux = header.kernel_version;
	kernel->hand_over = hand_over;
	return 0;
}
