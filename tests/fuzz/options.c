/*
 * The command line, and the pool and guest that it describes. The input is groups:1, length:2, a
 * device tree of that length, and words that each end with a zero byte.
 * No path that it names is opened: that tree stands for any --topology.
 */
#include "vmm/options/options.h"

#include <unistd.h>

#include "tests/fuzz/fixture.h"

#define MAX_WORDS 256
#define ALL_GROUPS (OPTIONS_POOL | OPTIONS_GUEST | OPTIONS_PROCESS | OPTIONS_JOB)
#define WITH_DIRECTORY 0x80
#define MAX_CHEAP_GUEST_PAGES (16 * MIB / PAGE_BYTES)

static void check_guest_config(const struct vm_config *vm)
{
	uint64_t bytes = vm->memory.nr_pages * PAGE_BYTES;

	assert((vm->kernel || vm->has_agent) && vm->nr_cpus >= 1 && vm->nr_cpus <= VM_MAX_CPUS);
	assert(bytes >= VM_MIN_MEMORY && bytes <= VM_MAX_MEMORY);
	assert(vm->memory.min_pages <= vm->memory.nr_pages);
	for (unsigned cpu = 0; cpu < vm->nr_cpus; cpu++)
		assert(vm->cpu_node[cpu] < MAX(vm->memory.nr_nodes, 1));
}

static bool lay_out(struct options *options, struct input tree)
{
	struct memory_file file = memory_file_create(tree);
	struct error error = { "" };

	if (options->topology) {
		free(options->topology);
		options->topology = must(strdup(file.path));
	}

	int ret = options_lay_out_pool(options, &error);

	close(file.file.fd);
	return succeeded(ret, &error);
}

static void create_pool_and_guest(const struct options *options)
{
	const struct guest_config *memory = &options->vm.memory;
	struct pool *pool = try_pool(&options->pool);
	struct error error = { "" };
	struct guest *guest = NULL;

	if (!pool)
		return;
	if (succeeded(options_apply_settings(options, pool, &error), &error) &&
	    options->vm.kernel && memory->nr_pages <= MAX_CHEAP_GUEST_PAGES)
		guest = try_guest(pool, memory);
	expect_sound(pool);
	if (guest)
		guest_destroy(guest);
	pool_destroy(pool);
}

void fuzz(struct input *input)
{
	unsigned groups = take(input, 1);
	struct input tree = take_bytes(input, take(input, 2));
	struct options *options = options_create(groups & WITH_DIRECTORY ? "directory" : NULL);
	struct error error = { "" };
	char *words[MAX_WORDS];
	int count = 0;

	while (input->size && count < MAX_WORDS)
		words[count++] = take_text(input, '\0');

	int ret = options_parse(options, groups & ALL_GROUPS, count, (const char **)words, &error);

	if (succeeded(ret, &error)) {
		if ((groups & OPTIONS_GUEST) && !options->vm.from)
			check_guest_config(&options->vm);
		if ((groups & OPTIONS_POOL) && lay_out(options, tree))
			create_pool_and_guest(options);
	}
	options_destroy(options);
	while (count--)
		free(words[count]);
}
