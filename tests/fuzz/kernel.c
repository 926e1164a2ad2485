/*
 * The kernel loaders and the boot tables. The input is a machine and then the kernel's file:
 * memory:1 cpus:1 nodes:1 disks:1 nets:1 initrd:2 padding:2, and a command line up to a zero byte.
 */
#include <unistd.h>

#include "tests/fuzz/fixture.h"
#include "vmm/boot/loader.h"

#define LARGE_GUEST 0xff
#define MAX_SMALL_GUEST_MIB 32
#define INITRD_UNIT_BYTES 3

static void take_machine(struct input *input, struct vm_config *config)
{
	unsigned memory = take(input, 1);
	uint64_t small_bytes = MAX(memory % MAX_SMALL_GUEST_MIB * MIB, VM_MIN_MEMORY);
	uint64_t left = memory == LARGE_GUEST ? LARGE_GUEST_PAGES : small_bytes / PAGE_BYTES;

	config->memory = guest_config_of(left);
	config->nr_cpus = take(input, 1) % VM_MAX_CPUS + 1;
	config->memory.nr_nodes = take(input, 1) % (GUEST_MAX_NODES + 1);
	config->nr_disks = take(input, 1) % (VM_MAX_DISKS + 1);
	config->nr_nets = take(input, 1) % (VM_MAX_NETS + 1);
	for (unsigned node = 0, count = config->memory.nr_nodes; node < count; node++) {
		uint64_t nr_pages = align_up(left / (count - node), MIB / PAGE_BYTES);

		config->memory.nodes[node] = (struct guest_node){ nr_pages, GUEST_ANY_NODE };
		left -= nr_pages;
	}
	for (unsigned cpu = 0; cpu < config->nr_cpus; cpu++)
		config->cpu_node[cpu] = cpu % MAX(config->memory.nr_nodes, 1);
}

/* Padding with spaces reaches the limits on its length, which are above that on an input's. */
static char *take_cmdline(struct input *input)
{
	int padding = take(input, 2) % (2 * MAX_CMDLINE_BYTES);
	char *text = take_text(input, '\0'), *padded = NULL;

	if ((*text || padding) && asprintf(&padded, "%-*s", padding, text) < 0)
		abort();
	free(text);
	return padded;
}

static bool is_loaded_over(const struct kernel *kernel, unsigned index)
{
	const struct kernel_segment *segment = &kernel->segments[index];

	for (const struct kernel_segment *later = segment + 1;
	     later < kernel->segments + kernel->nr_segments; later++)
		if (later->address < segment->address + segment->file_bytes &&
		    segment->address < later->address + later->file_bytes)
			return true;
	return false;
}

/* Nothing that the loader adds may land on the kernel. */
static void expect_intact(struct guest *guest, const struct kernel *kernel, struct input file)
{
	uint8_t *loaded = must(malloc(file.size));
	struct error error;

	for (unsigned i = 0; i < kernel->nr_segments; i++) {
		const struct kernel_segment *segment = &kernel->segments[i];
		size_t size = segment->file_bytes;

		assert(guest_span(guest, segment->address, segment->memory_bytes));
		if (!size || is_loaded_over(kernel, i))
			continue;
		expect_success(guest_read(guest, segment->address, loaded, size, &error), &error);
		assert(!memcmp(loaded, file.bytes + segment->file_offset, size));
	}
	free(loaded);
}

static void load(const struct vm_config *config, const struct kernel *kernel, struct input file)
{
	struct guest *guest = guest_begin(&config->memory);
	struct error error = { "" };
	struct boot_entry entry;

	if (succeeded(boot_load(guest, config, &entry, &error), &error))
		expect_intact(guest, kernel, file);
	guest_end(guest);
}

void fuzz(struct input *input)
{
	struct vm_config config;
	struct error error = { "" };
	struct kernel kernel;

	vm_config_init(&config);
	take_machine(input, &config);
	off_t initrd_bytes = take(input, 2) * INITRD_UNIT_BYTES;

	config.append = take_cmdline(input);
	struct memory_file image = memory_file_create(*input), initrd = memory_file_create(*input);

	if (ftruncate(initrd.file.fd, initrd_bytes))
		abort();
	config.kernel = image.path;
	config.initrd = initrd_bytes ? initrd.path : NULL;
	if (succeeded(kernel_parse(&image.file, &kernel, &error), &error))
		load(&config, &kernel, *input);
	close(image.file.fd);
	close(initrd.file.fd);
	free(config.append);
}
