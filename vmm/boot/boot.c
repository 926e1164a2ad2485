#include <asm/e820.h>
#include <fcntl.h>
#include <sys/random.h>
#include <unistd.h>

#include "devices/power.h"
#include "vmm/boot/cmdline.h"
#include "vmm/boot/loader.h"

#define COPY_BYTES (64 * KIB)
/* Early in its boot, Linux overwrites low memory on either side of this range. */
#define BOOT_OBJECTS_START (64 * KIB)
#define BOOT_OBJECTS_END (512 * KIB)
#define LOW_RAM_END 0x9fc00
#define BIOS_RSDP_ADDRESS 0xe0000
#define RESET_VECTOR_ADDRESS 0xffff0

/* Segment descriptors. */
#define FLAT_CODE_64 0x00af9b000000ffff
#define FLAT_CODE_32 0x00cf9b000000ffff
#define FLAT_DATA 0x00cf93000000ffff

static uint64_t low_ram_end(const struct loader *loader)
{
	return MIN(guest_config(loader->guest)->nr_pages * PAGE_BYTES, GUEST_HOLE_START);
}

int loader_alloc(struct loader *loader, size_t size, uint64_t *address)
{
	struct buddy_request request = { .flags = BUDDY_DMA | BUDDY_MEMALLOC };
	buddy_pfn_t pfn;

	while (PAGE_BYTES << request.order < size)
		request.order++;
	if (buddy_alloc(loader->layout, &request, &pfn))
		return fail(loader->error, ENOSPC,
			    "the kernel leaves no room for boot tables below 512 KiB; "
			    "link it higher");
	*address = pfn * PAGE_BYTES;
	return 0;
}

int loader_place(struct loader *loader, const void *data, size_t size, uint64_t *address)
{
	int ret = loader_alloc(loader, size, address);

	return ret ? ret : guest_write(loader->guest, *address, data, size, loader->error);
}

unsigned loader_distance(const struct loader *loader, unsigned from, unsigned to)
{
	const struct guest_node *nodes = guest_config(loader->guest)->nodes;

	/* Linux ignores a table in which two nodes are as close as a node is to itself. */
	if (from == to)
		return 10;
	return MAX(11, buddy_distance(pool_buddy(guest_pool(loader->guest)), nodes[from].pool_node,
				      nodes[to].pool_node));
}

static int too_small(struct loader *loader, const char *what, uint64_t needed_bytes)
{
	return fail(loader->error, ENOSPC,
		    "%s %s of memory but the guest has %s; use --memory %luM or more", what,
		    SIZE_TEXT(align_up(needed_bytes, MIB)),
		    PAGES_TEXT(guest_config(loader->guest)->nr_pages), div_up(needed_bytes, MIB));
}

/* The initrd goes as high as the kernel allows, clear of where the kernel unpacks itself. */
static int reserve_images(struct loader *loader, struct buddy_ranges *ranges)
{
	const struct kernel *kernel = &loader->kernel;
	uint64_t initrd_bytes = align_up(loader->initrd.size_bytes, PAGE_BYTES), kernel_end = MIB;
	uint64_t limit = MIN(kernel->initrd_limit, GUEST_HOLE_START);

	for (unsigned i = 0; i < kernel->nr_segments; i++) {
		const struct kernel_segment *segment = &kernel->segments[i];

		buddy_ranges_reserve(ranges, segment->address, segment->memory_bytes);
		kernel_end = MAX(kernel_end,
				 align_up(segment->address + segment->memory_bytes, PAGE_BYTES));
	}
	if (initrd_bytes && kernel_end + initrd_bytes > limit)
		return fail(loader->error, ENOSPC,
			    "the initrd has %s, but this kernel takes at most %s; "
			    "put the files on a --disk",
			    SIZE_TEXT(initrd_bytes), SIZE_TEXT(excess(limit, kernel_end)));
	if (kernel_end + initrd_bytes > low_ram_end(loader))
		return too_small(loader,
				 initrd_bytes ? "the kernel and initrd need" : "the kernel needs",
				 kernel_end + initrd_bytes);
	if (initrd_bytes &&
	    buddy_ranges_alloc(ranges, initrd_bytes, PAGE_BYTES, limit, &loader->initrd.address))
		return fail(loader->error, ENOSPC, "there is no room for the initrd");
	return 0;
}

static int plan_layout(struct loader *loader)
{
	static const struct buddy_ops no_ops;
	struct buddy_config config = { .nr_nodes = 1, .dma_end = MIB / PAGE_BYTES, .ops = &no_ops };
	struct buddy_ranges *ranges = must(buddy_ranges_create());

	buddy_ranges_add(ranges, BOOT_OBJECTS_START, BOOT_OBJECTS_END - BOOT_OBJECTS_START, 0);
	buddy_ranges_add(ranges, MIB, low_ram_end(loader) - MIB, 0);
	int ret = reserve_images(loader, ranges);

	if (!ret && buddy_create(ranges, &config, &loader->layout))
		ret = fail(loader->error, ENOSPC, "the kernel leaves no room for boot tables");
	buddy_ranges_destroy(ranges);
	return ret;
}

static int copy_in(struct loader *loader, const struct file *file, uint64_t offset, uint64_t size,
		   uint64_t address)
{
	uint8_t *buffer = must(malloc(COPY_BYTES));
	int ret = 0;

	for (uint64_t done = 0; !ret && done < size; done += COPY_BYTES) {
		size_t chunk = MIN(size - done, COPY_BYTES);

		if (read_at(file->fd, buffer, chunk, offset + done))
			ret = fail(loader->error, EIO,
				   "the kernel or initrd changed while it was read");
		else
			ret = guest_write(loader->guest, address + done, buffer, chunk,
					  loader->error);
	}
	free(buffer);
	return ret;
}

static int load_images(struct loader *loader)
{
	const struct vm_config *config = loader->config;
	struct file kernel = { .fd = -1 }, initrd = { .fd = -1 };
	int ret = kernel_open(&kernel, config->kernel, loader->error);

	if (!ret && (ret = kernel_parse(&kernel, &loader->kernel, loader->error)))
		error_prefix(loader->error, config->kernel);
	if (!ret && config->initrd_fd >= 0)
		initrd = (struct file){ config->initrd_fd,
					MAX(lseek(config->initrd_fd, 0, SEEK_END), 0) };
	if (!ret && config->initrd)
		ret = file_open(&initrd, config->initrd, O_RDONLY, loader->error);
	if (!ret && config->initrd && !initrd.size_bytes)
		ret = fail(loader->error, EINVAL, "the initrd %s is empty", config->initrd);
	loader->initrd.size_bytes = initrd.size_bytes;
	if (!ret)
		ret = plan_layout(loader);
	for (unsigned i = 0; !ret && i < loader->kernel.nr_segments; i++) {
		const struct kernel_segment *segment = &loader->kernel.segments[i];

		ret = copy_in(loader, &kernel, segment->file_offset, segment->file_bytes,
			      segment->address);
	}
	if (!ret)
		ret = copy_in(loader, &initrd, 0, initrd.size_bytes, loader->initrd.address);
	close_fd(kernel.fd);
	if (config->initrd)
		close_fd(initrd.fd);
	return ret;
}

static bool kernel_covers(const struct kernel *kernel, uint64_t start, uint64_t end)
{
	for (unsigned i = 0; i < kernel->nr_segments; i++)
		if (kernel->segments[i].address < end &&
		    kernel->segments[i].address + kernel->segments[i].memory_bytes > start)
			return true;
	return false;
}

static int place_firmware(struct loader *loader)
{
	/* mov $value, %al; out %al, $port; hlt: Linux's last way to reboot is to jump here. */
	static const uint8_t reset_code[] = { 0xb0, POWER_RESET_VALUE, 0xe6, POWER_RESET_PORT,
					      0xf4 };
	uint8_t tables[ACPI_BYTES] = { 0 };
	int ret = loader_alloc(loader, sizeof(tables), &loader->acpi.address);

	if (ret)
		return ret;
	loader->acpi.size_bytes = sizeof(tables);
	acpi_build(loader, tables);
	ret = guest_write(loader->guest, loader->acpi.address, tables, sizeof(tables),
			  loader->error);
	if (ret || kernel_covers(&loader->kernel, BIOS_RSDP_ADDRESS, MIB))
		return ret;
	/* For kernels that search for ACPI's root pointer instead of asking the loader. */
	ret = guest_write(loader->guest, BIOS_RSDP_ADDRESS, tables, ACPI_RSDP_BYTES, loader->error);
	return ret ? ret
		   : guest_write(loader->guest, RESET_VECTOR_ADDRESS, reset_code,
				 sizeof(reset_code), loader->error);
}

static void add_to_map(struct loader *loader, uint64_t start, uint64_t end, uint32_t type)
{
	loader->map[loader->nr_map_entries++] = (struct map_entry){ start, end - start, type };
}

static void make_memory_map(struct loader *loader)
{
	uint64_t acpi_end = loader->acpi.address + loader->acpi.size_bytes;
	struct guest_extent ram[2];

	add_to_map(loader, 0, loader->acpi.address, E820_RAM);
	add_to_map(loader, loader->acpi.address, acpi_end, E820_ACPI);
	add_to_map(loader, acpi_end, LOW_RAM_END, E820_RAM);
	add_to_map(loader, LOW_RAM_END, MIB, E820_RESERVED);
	add_to_map(loader, MIB, low_ram_end(loader), E820_RAM);
	if (guest_extents(guest_page(0), guest_config(loader->guest)->nr_pages, ram) == 2)
		add_to_map(loader, ram[1].address, ram[1].address + ram[1].size_bytes, E820_RAM);
}

static int dump_dtb(const char *path, const void *blob, size_t size, struct error *error)
{
	int fd = -1, ret = file_create(path, &fd, error);

	if (!ret && write(fd, blob, size) != (ssize_t)size)
		ret = fail_errno(error, "cannot write the device tree to %s", path);
	close_fd(fd);
	return ret;
}

static int place_dtb(struct loader *loader, const char *cmdline, uint64_t address)
{
	void *blob = must(malloc(DTB_BYTES));
	size_t size = dtb_build(loader, cmdline, blob);
	int ret = guest_write(loader->guest, address, blob, size, loader->error);

	if (!ret && loader->config->dump_dtb)
		ret = dump_dtb(loader->config->dump_dtb, blob, size, loader->error);
	free(blob);
	return ret;
}

static int place_cmdline_and_dtb(struct loader *loader)
{
	const char *text = loader->config->append;
	size_t limit = MIN(loader->kernel.cmdline_bytes, MAX_CMDLINE_BYTES) - 1;
	uint64_t dtb_address;
	int ret = loader_alloc(loader, DTB_BYTES, &dtb_address);

	if (ret)
		return ret;
	if (!text)
		text = loader->kernel.is_linux ? "console=ttyS0" : "";

	char *cmdline = cmdline_compose(text, vm_nr_mmio_devices(loader->config), dtb_address);
	size_t length = strlen(cmdline);

	if (length > limit)
		ret = fail(loader->error, E2BIG,
			   "the command line has %zu bytes with the devices' words, "
			   "but the kernel takes %zu; shorten --append",
			   length, limit);
	if (!ret)
		ret = loader_place(loader, cmdline, length + 1, &loader->cmdline);
	if (!ret)
		ret = place_dtb(loader, cmdline, dtb_address);
	free(cmdline);
	return ret;
}

static int place_gdt(struct loader *loader, struct boot_entry *entry)
{
	const uint64_t gdt[] = {
		[BOOT_CODE_SELECTOR / 8] = entry->page_table ? FLAT_CODE_64 : FLAT_CODE_32,
		[BOOT_DATA_SELECTOR / 8] = FLAT_DATA,
	};

	return loader_place(loader, gdt, sizeof(gdt), &entry->gdt);
}

int boot_new_generation(struct guest *guest, const struct boot_entry *entry, struct error *error)
{
	uint8_t id[VM_GENERATION_BYTES];

	if (getrandom(id, sizeof(id), 0) != sizeof(id))
		abort();
	return guest_write(guest, entry->generation_id, id, sizeof(id), error);
}

int boot_load(struct guest *guest, const struct vm_config *config, struct boot_entry *entry,
	      struct error *error)
{
	struct loader loader = { .guest = guest, .config = config, .error = error };
	int ret = load_images(&loader);

	*entry = (struct boot_entry){ .ip = loader.kernel.entry,
				      .is_linux = loader.kernel.is_linux };
	if (!ret)
		ret = place_firmware(&loader);
	entry->generation_id = loader.acpi.address + ACPI_GENERATION_OFFSET;
	if (!ret)
		ret = boot_new_generation(guest, entry, error);
	if (!ret)
		ret = place_cmdline_and_dtb(&loader);
	if (!ret) {
		make_memory_map(&loader);
		ret = loader.kernel.hand_over(&loader, entry);
	}
	if (!ret)
		ret = place_gdt(&loader, entry);
	if (loader.layout)
		buddy_destroy(loader.layout);
	return ret;
}
