/*
 * A guest's memory and registers as an ELF core, laid out as QEMU's dump-guest-memory does without
 * paging: a segment for each piece of RAM, and for each vCPU a status and the note that crash
 * reads.
 */
#include <elf.h>
#include <sys/procfs.h>
#include <sys/user.h>

#include "vmm/snapshot/save.h"

#define MSR_KERNEL_GS_BASE 0xc0000102
#define VMCOREINFO "VMCOREINFO"
/* Where a 64-bit Linux maps its own image. */
#define KERNEL_MAP_START UINT64_C(0xffffffff80000000)
#define KERNEL_MAP_END (KERNEL_MAP_START + GIB)
#define DATA_OFFSET (128 * KIB) /* with room before it for the notes of VM_MAX_CPUS */

struct note_segment {
	uint32_t selector, limit, flags, unused;
	uint64_t base;
};

struct system_note {
	uint32_t version, size;
	uint64_t registers[18];
	struct note_segment segments[10];
	uint64_t cr[5], kernel_gs_base;
};

struct dump {
	int fd;
	struct codec notes;
	bool has_vmcoreinfo;
	uint64_t kernel_start, kernel_address; /* virtual and physical, if that note has them */
};

static void add_note(struct dump *dump, const char *name, uint32_t type, void *data, size_t size)
{
	Elf64_Nhdr header = { strlen(name) + 1, size, type };
	char padded[16] = "", zeros[4] = "";

	snprintf(padded, sizeof(padded), "%s", name);
	codec_bytes(&dump->notes, &header, sizeof(header));
	codec_bytes(&dump->notes, padded, align_up(header.n_namesz, 4));
	codec_bytes(&dump->notes, data, size);
	codec_bytes(&dump->notes, zeros, -size % 4);
}

static void add_status(struct dump *dump, unsigned index, const struct vcpu_state *state)
{
	const struct kvm_regs *r = &state->regs;
	const struct kvm_sregs2 *s = &state->sregs;
	const struct user_regs_struct registers = {
		r->r15,         r->r14,         r->r13,         r->r12,         r->rbp,
		r->rbx,         r->r11,         r->r10,         r->r9,          r->r8,
		r->rax,         r->rcx,         r->rdx,         r->rsi,         r->rdi,
		r->rax,         r->rip,         s->cs.selector, r->rflags,      r->rsp,
		s->ss.selector, s->fs.base,     s->gs.base,     s->ds.selector, s->es.selector,
		s->fs.selector, s->gs.selector,
	};
	struct elf_prstatus status = { .pr_pid = (int)index + 1 };

	memcpy(status.pr_reg, &registers, sizeof(registers));
	add_note(dump, "CORE", NT_PRSTATUS, &status, sizeof(status));
}

/* The flags are where the upper word of a descriptor has them. */
static struct note_segment describe_segment(struct kvm_segment s)
{
	uint32_t flags = s.type << 8 | s.s << 12 | s.dpl << 13 | s.present << 15 | s.avl << 20 |
			 s.l << 21 | s.db << 22 | s.g << 23;

	return (struct note_segment){ s.selector, s.limit, flags, 0, s.base };
}

static void add_system_note(struct dump *dump, const struct vcpu_state *state)
{
	const struct kvm_sregs2 *s = &state->sregs;
	struct system_note note = {
		.version = 1,
		.size = sizeof(note),
		.segments = { describe_segment(s->cs),
			      describe_segment(s->ds),
			      describe_segment(s->es),
			      describe_segment(s->fs),
			      describe_segment(s->gs),
			      describe_segment(s->ss),
			      describe_segment(s->ldt),
			      describe_segment(s->tr),
			      { .limit = s->gdt.limit, .base = s->gdt.base },
			      { .limit = s->idt.limit, .base = s->idt.base } },
		.cr = { s->cr0, 0, s->cr2, s->cr3, s->cr4 },
	};

	static_assert(sizeof(note.registers) == sizeof(state->regs), "both have the same order");
	memcpy(note.registers, &state->regs, sizeof(note.registers));
	for (unsigned i = 0; i < state->nr_msrs; i++)
		if (state->msrs[i].index == MSR_KERNEL_GS_BASE)
			note.kernel_gs_base = state->msrs[i].data;
	add_note(dump, "QEMU", 0, &note, sizeof(note));
}

static void find_kernel(struct dump *dump, const uint8_t *info, size_t size)
{
	char *text = must(strndup((const char *)info, size));
	const char *start = strstr(text, "SYMBOL(_stext)="), *base = strstr(text, "(phys_base)=");

	if (start && base) {
		dump->kernel_start = strtoull(strchr(start, '=') + 1, NULL, 16);
		dump->kernel_address = dump->kernel_start - KERNEL_MAP_START +
				       strtoull(strchr(base, '=') + 1, NULL, 10);
	}
	free(text);
}

/* Linux keeps a note that tells debuggers its layout, at the start of a page of its own. */
static void look_for_vmcoreinfo(struct dump *dump, uint8_t *page)
{
	const size_t head = sizeof(Elf64_Nhdr) + align_up(sizeof(VMCOREINFO), 4);
	Elf64_Nhdr header;

	memcpy(&header, page, sizeof(header));
	if (dump->has_vmcoreinfo || header.n_namesz != sizeof(VMCOREINFO) ||
	    header.n_descsz > PAGE_BYTES - head ||
	    memcmp(page + sizeof(header), VMCOREINFO, sizeof(VMCOREINFO)) != 0)
		return;
	add_note(dump, VMCOREINFO, 0, page + head, header.n_descsz);
	find_kernel(dump, page + head, header.n_descsz);
	dump->has_vmcoreinfo = true;
}

/* Zeros are left as holes. */
static int write_block(void *context, const struct saved_block *block, uint8_t *data)
{
	struct dump *dump = context;
	int ret = 0;

	for_each_mask_page(i, &block->pages)
		look_for_vmcoreinfo(dump, data + i * PAGE_BYTES);
	for_each_mask_run(i, count, &block->pages)
		if (!ret)
			ret = write_at(dump->fd, data + i * PAGE_BYTES, count * PAGE_BYTES,
				       DATA_OFFSET + block->index * BLOCK_BYTES + i * PAGE_BYTES);
	return ret;
}

static Elf64_Phdr load_segment(uint64_t offset, uint64_t virtual, uint64_t physical, uint64_t size)
{
	return (Elf64_Phdr){
		PT_LOAD, PF_R | PF_W | PF_X, offset, virtual, physical, size, size, 0
	};
}

/* As in Linux's own dumps, the kernel has a second segment, which leads to its page tables. */
static unsigned describe_memory(const struct dump *dump, uint64_t nr_pages, Elf64_Phdr segments[3])
{
	struct guest_extent extents[2];
	unsigned nr_extents = guest_extents(guest_page(0), nr_pages, extents), count = 0;
	uint64_t offset = DATA_OFFSET;

	for (unsigned i = 0; i < nr_extents; offset += extents[i++].size_bytes) {
		uint64_t address = extents[i].address, size = extents[i].size_bytes;
		uint64_t skip = dump->kernel_address - address;

		segments[count++] = load_segment(offset, address, address, size);
		if (skip < size && dump->kernel_start >= KERNEL_MAP_START &&
		    dump->kernel_start < KERNEL_MAP_END)
			segments[count++] = load_segment(
				offset + skip, dump->kernel_start, dump->kernel_address,
				MIN(size - skip, KERNEL_MAP_END - dump->kernel_start));
	}
	return count;
}

static int write_headers(const struct dump *dump, uint64_t nr_pages)
{
	struct {
		Elf64_Ehdr file;
		Elf64_Phdr notes, memory[3];
	} headers = { .file = { .e_ident = { ELFMAG0, ELFMAG1, ELFMAG2, ELFMAG3, ELFCLASS64,
					     ELFDATA2LSB, EV_CURRENT },
				.e_type = ET_CORE,
				.e_machine = EM_X86_64,
				.e_version = EV_CURRENT,
				.e_phoff = sizeof(headers.file),
				.e_ehsize = sizeof(headers.file),
				.e_phentsize = sizeof(headers.notes) } };

	headers.file.e_phnum = 1 + describe_memory(dump, nr_pages, headers.memory);

	size_t size = sizeof(headers.file) + headers.file.e_phnum * sizeof(headers.notes);

	assert(size + dump->notes.used <= DATA_OFFSET);
	headers.notes = (Elf64_Phdr){ .p_type = PT_NOTE,
				      .p_offset = size,
				      .p_filesz = dump->notes.used,
				      .p_memsz = dump->notes.used };
	if (ftruncate(dump->fd, (off_t)(DATA_OFFSET + nr_pages * PAGE_BYTES)))
		return negative_errno();

	int ret = write_at(dump->fd, &headers, size, 0);

	return ret ? ret : write_at(dump->fd, dump->notes.bytes, dump->notes.used, size);
}

int dump_write(struct machine *machine, int fd, const char *path, struct progress *progress,
	       struct error *error)
{
	struct processors processors = { 0 };
	struct dump dump = { .fd = fd };
	int ret = processors_read(&processors, machine, error);

	for (unsigned i = 0; !ret && i < machine->nr_vcpus; i++)
		add_status(&dump, i, &processors.vcpus[i]);
	for (unsigned i = 0; !ret && i < machine->nr_vcpus; i++)
		add_system_note(&dump, &processors.vcpus[i]);
	if (!ret)
		ret = write_blocks(machine->guest, write_block, &dump, path, progress, error);
	if (!ret)
		ret = check_written(write_headers(&dump, guest_config(machine->guest)->nr_pages),
				    path, error);
	processors_clear(&processors);
	free(dump.notes.bytes);
	return ret;
}
