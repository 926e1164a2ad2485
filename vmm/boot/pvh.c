/* ELF kernels that have Xen's PVH entry point: 32-bit protected mode, and a start-info block. */
#include <elf.h>

#include "vmm/boot/loader.h"

#define NOTE_GUEST_OS 6
#define NOTE_PHYS32_ENTRY 18
#define MAX_PROGRAM_HEADERS 64
#define MAX_NOTE_BYTES (64 * KIB)
#define START_INFO_MAGIC 0x336ec578
#define LINUX_CMDLINE_BYTES 2048

struct start_block {
	struct {
		uint32_t magic, version, flags, nr_modules;
		uint64_t modules, cmdline, rsdp, map;
		uint32_t nr_map_entries, reserved;
	} info;
	struct {
		uint64_t address, size_bytes, cmdline, reserved;
	} initrd;
	struct {
		uint64_t address, size_bytes;
		uint32_t type, reserved;
	} map[MAX_MAP_ENTRIES];
};

static int hand_over(struct loader *loader, struct boot_entry *entry)
{
	int ret = loader_alloc(loader, sizeof(struct start_block), &entry->bx);
	struct start_block block = {
		.info = { .magic = START_INFO_MAGIC,
			  .version = 1,
			  .nr_modules = !!loader->initrd.size_bytes,
			  .cmdline = loader->cmdline,
			  .rsdp = loader->acpi.address,
			  .map = entry->bx + offsetof(struct start_block, map),
			  .nr_map_entries = loader->nr_map_entries },
		.initrd = { .address = loader->initrd.address,
			    .size_bytes = loader->initrd.size_bytes },
	};

	/* FreeBSD goes by the list's address, not by the count. */
	if (block.info.nr_modules)
		block.info.modules = entry->bx + offsetof(struct start_block, initrd);
	entry->is_32_bit = entry->is_linux && loader->kernel.header[EI_CLASS] == ELFCLASS32;
	for (unsigned i = 0; i < loader->nr_map_entries; i++) {
		block.map[i].address = loader->map[i].address;
		block.map[i].size_bytes = loader->map[i].size_bytes;
		block.map[i].type = loader->map[i].type;
	}
	return ret ? ret
		   : guest_write(loader->guest, entry->bx, &block, sizeof(block), loader->error);
}

static int truncated(struct error *error)
{
	return fail(error, ENOEXEC, "the ELF file is truncated; fetch or build it again");
}

static bool in_file(const struct file *file, uint64_t offset, uint64_t size)
{
	return offset <= file->size_bytes && size <= file->size_bytes - offset;
}

/* Both classes of ELF, widened to 64 bits. */
static Elf64_Ehdr read_header(const struct kernel *kernel)
{
	Elf64_Ehdr wide;
	Elf32_Ehdr narrow;

	memcpy(&wide, kernel->header, sizeof(wide));
	memcpy(&narrow, kernel->header, sizeof(narrow));
	if (wide.e_ident[EI_CLASS] == ELFCLASS32) {
		wide.e_phoff = narrow.e_phoff;
		wide.e_phnum = narrow.e_phnum;
	}
	return wide;
}

static bool read_segment(const struct file *file, const Elf64_Ehdr *header, unsigned index,
			 Elf64_Phdr *wide)
{
	Elf32_Phdr narrow;

	if (header->e_phoff > file->size_bytes)
		return false;
	if (header->e_ident[EI_CLASS] != ELFCLASS32)
		return !read_at(file->fd, wide, sizeof(*wide),
				header->e_phoff + index * sizeof(*wide));
	if (read_at(file->fd, &narrow, sizeof(narrow), header->e_phoff + index * sizeof(narrow)))
		return false;
	*wide = (Elf64_Phdr){ .p_type = narrow.p_type,
			      .p_offset = narrow.p_offset,
			      .p_paddr = narrow.p_paddr,
			      .p_filesz = narrow.p_filesz,
			      .p_memsz = narrow.p_memsz };
	return true;
}

static bool is_from(const Elf64_Nhdr *note, const uint8_t *name, const char *owner)
{
	return note->n_namesz == strlen(owner) + 1 && !memcmp(name, owner, note->n_namesz);
}

static void read_notes(const struct file *file, const Elf64_Phdr *segment, struct kernel *kernel)
{
	uint8_t notes[MAX_NOTE_BYTES];
	size_t size = MIN(segment->p_filesz, sizeof(notes));
	Elf64_Nhdr note;

	if (read_at(file->fd, notes, size, segment->p_offset))
		return;
	for (uint64_t at = 0; at + sizeof(note) <= size;) {
		memcpy(&note, notes + at, sizeof(note));
		uint64_t name = at + sizeof(note), value = name + align_up(note.n_namesz, 4);

		if (value + note.n_descsz > size)
			return;
		at = value + align_up(note.n_descsz, 4);
		/* Linux has notes of its own since 4.19, and Xen's name for it only with
		 * CONFIG_XEN. */
		kernel->is_linux |= is_from(&note, notes + name, "Linux");
		if (!is_from(&note, notes + name, "Xen"))
			continue;
		if (note.n_type == NOTE_PHYS32_ENTRY && note.n_descsz >= sizeof(uint32_t))
			memcpy(&kernel->entry, notes + value, sizeof(uint32_t));
		if (note.n_type == NOTE_GUEST_OS && note.n_descsz >= strlen("linux"))
			kernel->is_linux |= !memcmp(notes + value, "linux", strlen("linux"));
	}
}

static int check_segments(const struct kernel *kernel, struct error *error)
{
	bool has_entry = false;

	for (unsigned i = 0; i < kernel->nr_segments; i++) {
		const struct kernel_segment *segment = &kernel->segments[i];

		if (segment->file_bytes > segment->memory_bytes ||
		    segment->address >= GUEST_HOLE_START ||
		    segment->memory_bytes > GUEST_HOLE_START - segment->address)
			return fail(error, ENOEXEC,
				    "its segment at %#lx is damaged or not below 3 GiB",
				    segment->address);
		has_entry |= kernel->entry - segment->address < segment->file_bytes;
	}
	if (!has_entry)
		return fail(error, ENOEXEC, "its PVH entry point %#lx is in no segment",
			    kernel->entry);
	return 0;
}

int pvh_parse(const struct file *file, struct kernel *kernel, struct error *error)
{
	Elf64_Ehdr header = read_header(kernel);
	Elf64_Phdr segment;

	if (file->size_bytes < sizeof(header))
		return truncated(error);
	if (header.e_machine != EM_X86_64 && header.e_machine != EM_386)
		return fail(error, ENOEXEC,
			    "it is an ELF file for another architecture; give one for x86");
	for (unsigned i = 0; i < MIN(header.e_phnum, MAX_PROGRAM_HEADERS); i++) {
		if (!read_segment(file, &header, i, &segment) ||
		    (segment.p_filesz && !in_file(file, segment.p_offset, segment.p_filesz)))
			return truncated(error);
		if (segment.p_type == PT_NOTE)
			read_notes(file, &segment, kernel);
		if (segment.p_type != PT_LOAD || !segment.p_memsz)
			continue;
		if (kernel->nr_segments == KERNEL_MAX_SEGMENTS)
			return fail(error, ENOEXEC, "it has more than %d segments",
				    KERNEL_MAX_SEGMENTS);
		kernel->segments[kernel->nr_segments++] =
			(struct kernel_segment){ segment.p_paddr, segment.p_offset,
						 segment.p_filesz, segment.p_memsz };
	}
	kernel->lacks_pvh = !kernel->entry;
	if (kernel->lacks_pvh)
		return fail(error, ENOEXEC,
			    "it is an ELF file without a PVH note; "
			    "build the kernel with CONFIG_PVH=y, or give its bzImage");
	kernel->initrd_limit = GUEST_HOLE_START;
	kernel->cmdline_bytes = kernel->is_linux ? LINUX_CMDLINE_BYTES : MAX_CMDLINE_BYTES;
	kernel->hand_over = hand_over;
	return check_segments(kernel, error);
}
