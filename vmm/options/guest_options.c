/* The GUEST options, and the defaults and checks that depend on several of them. */
#include <strings.h>

#include "mm/mm.h"
#include "vmm/options/options.h"

#define DEFAULT_MEMORY (256 * MIB)
#define COMMAND_MEMORY GIB
#define MAX_SHARES 1000000

static int set_name(struct options *options, const char *value, struct error *error)
{
	if (!*value || strlen(value) > GUEST_NAME_MAX || value[strspn(value, NAME_CHARACTERS)])
		return fail(error, EINVAL, "'%.40s' is not a name; use 1 to %d of A-Za-z0-9_.-",
			    value, GUEST_NAME_MAX);
	snprintf(options->vm.memory.name, sizeof(options->vm.memory.name), "%s", value);
	return 0;
}

static int set_kernel(struct options *options, const char *value, struct error *error)
{
	return options_set_path(options, value, &options->vm.kernel, error);
}

static int set_from(struct options *options, const char *value, struct error *error)
{
	return options_set_path(options, value, &options->vm.from, error);
}

static int set_initrd(struct options *options, const char *value, struct error *error)
{
	return options_set_path(options, value, &options->vm.initrd, error);
}

static int set_dump_dtb(struct options *options, const char *value, struct error *error)
{
	return options_set_path(options, value, &options->vm.dump_dtb, error);
}

static int set_append(struct options *options, const char *value, struct error *error)
{
	(void)error;
	free(options->vm.append);
	options->vm.append = must(strdup(value));
	return 0;
}

static int parse_count(const char *text, unsigned min, unsigned max, unsigned *count,
		       struct error *error)
{
	uint64_t value;
	int ret = parse_number(text, min, max, &value, error);

	*count = value;
	return ret;
}

static int set_cpus(struct options *options, const char *value, struct error *error)
{
	return parse_count(value, 1, VM_MAX_CPUS, &options->vm.nr_cpus, error);
}

static int set_shares(struct options *options, const char *value, struct error *error)
{
	return parse_count(value, 1, MAX_SHARES, &options->vm.memory.shares, error);
}

static int check_memory(uint64_t nr_pages, struct error *error)
{
	if (nr_pages < VM_MIN_MEMORY / PAGE_BYTES || nr_pages > VM_MAX_MEMORY / PAGE_BYTES)
		return fail(error, EINVAL, "a guest has from %s to %s of memory, not %s",
			    SIZE_TEXT(VM_MIN_MEMORY), SIZE_TEXT(VM_MAX_MEMORY),
			    PAGES_TEXT(nr_pages));
	return 0;
}

static int set_memory(struct options *options, const char *value, struct error *error)
{
	int ret = parse_pages(value, &options->vm.memory.nr_pages, error);

	return ret ? ret : check_memory(options->vm.memory.nr_pages, error);
}

static int set_min_memory(struct options *options, const char *value, struct error *error)
{
	return parse_pages(value, &options->vm.memory.min_pages, error);
}

static int set_policy(struct options *options, const char *value, struct error *error)
{
	return policy_parse(value, &options->vm.memory.policy, error);
}

static int set_mems(struct options *options, const char *value, struct error *error)
{
	return parse_list(value, &options->vm.memory.mems, error);
}

static int set_zone(struct options *options, const char *value, struct error *error)
{
	return parse_zone(value, &options->vm.memory.highest_zone, error);
}

static int add_guest_node(struct options *options, const char *value, struct error *error)
{
	struct guest_config *memory = &options->vm.memory;
	struct fields fields = { .rest = value };
	bool in_cpu_list = false;

	if (memory->nr_nodes == GUEST_MAX_NODES)
		return fail(error, EINVAL, "a guest has at most %d nodes", GUEST_MAX_NODES);

	uint64_t *cpus = &options->node_cpus[memory->nr_nodes], more = 0;
	struct guest_node *node = &memory->nodes[memory->nr_nodes++];

	node->pool_node = GUEST_ANY_NODE;
	fields_next(&fields);
	int ret = parse_pages(fields.value ? value : fields.key, &node->nr_pages, error);

	if (!ret && node->nr_pages * PAGE_BYTES % MIB)
		return fail(error, EINVAL, "%s is not a multiple of 1M", fields.key);
	while (!ret && fields_next(&fields)) {
		/* The list of CPUs has commas of its own. */
		in_cpu_list = field_is(&fields, "cpus") || (in_cpu_list && !fields.value);
		if (in_cpu_list)
			ret = parse_list(fields.value ? fields.value : fields.key, &more, error);
		else if (field_is(&fields, "node"))
			ret = parse_count(fields.value, 0, BUDDY_MAX_NODES - 1, &node->pool_node,
					  error);
		else
			ret = fail(error, EINVAL,
				   "'%s' is not understood; write SIZE[,cpus=LIST][,node=N]",
				   fields.key);
		*cpus |= more;
	}
	return ret;
}

static int set_populate(struct options *options, const char *value, struct error *error)
{
	(void)value, (void)error;
	options->vm.memory.populate = true;
	return 0;
}

static int set_pin(struct options *options, const char *value, struct error *error)
{
	options->vm.memory.pin = true;
	return set_populate(options, value, error);
}

static int set_serial(struct options *options, const char *value, struct error *error)
{
	if (!strncasecmp(value, "file:", strlen("file:"))) {
		options->vm.serial = SERIAL_FILE;
		return options_set_path(options, value + strlen("file:"), &options->vm.serial_path,
					error);
	}
	if (strcasecmp(value, "stdio") != 0 && strcasecmp(value, "none") != 0)
		return fail(error, EINVAL,
			    "'%.40s' is not understood; use stdio, file:PATH or none", value);
	options->vm.serial = strcasecmp(value, "none") ? SERIAL_STDIO : SERIAL_NONE;
	return 0;
}

static int set_on_reset(struct options *options, const char *value, struct error *error)
{
	options->vm.restart_on_reset = !strcasecmp(value, "restart");
	if (!options->vm.restart_on_reset && strcasecmp(value, "exit") != 0)
		return fail(error, EINVAL, "'%.40s' is not understood; use exit or restart", value);
	return 0;
}

static int set_on_panic(struct options *options, const char *value, struct error *error)
{
	options->vm.continue_on_panic = !strcasecmp(value, "continue");
	if (!options->vm.continue_on_panic && strcasecmp(value, "exit") != 0)
		return fail(error, EINVAL, "'%.40s' is not understood; use exit or continue",
			    value);
	return 0;
}

static int set_transport(struct options *options, const char *value, struct error *error)
{
	if (strcasecmp(value, "mmio") != 0 && strcasecmp(value, "pci") != 0)
		return fail(error, EINVAL, "'%.40s' is not understood; use mmio or pci", value);
	options->vm.transport = strcasecmp(value, "pci") ? TRANSPORT_MMIO : TRANSPORT_PCI;
	return 0;
}

static int set_agent(struct options *options, const char *value, struct error *error)
{
	(void)value, (void)error;
	options->vm.has_agent = true;
	return 0;
}

static int set_modules(struct options *options, const char *value, struct error *error)
{
	options->modules = value;
	return *value ? 0 : fail(error, EINVAL, "the path is empty");
}

const struct option_spec guest_options[] = {
	{ "name", "NAME", "1 to 32 of A-Za-z0-9_.- (vm0, vm1, ...)", .parse = set_name },
	{ "kernel", "FILE|DIR",
	  "a bzImage, PVH ELF, build tree or package (for commands, the host's)",
	  .parse = set_kernel },
	{ "initrd", "FILE", "its initial RAM disk", .parse = set_initrd },
	{ "append", "TEXT", "its command line (for Linux, console=ttyS0)", .parse = set_append },
	{ "from", "FILE", "start from a snapshot, in place of a kernel and the machine's shape",
	  .parse = set_from },
	{ "cpus", "N", "virtual CPUs (1)", .parse = set_cpus },
	{ "memory", "SIZE", "its RAM (256M; 1G for run with a command and no POOL)",
	  .parse = set_memory },
	{ "min-memory", "SIZE", "what reclaim must leave it (0)", .parse = set_min_memory },
	{ "shares", "N", "its weight: with more, it gives up less (100)", .parse = set_shares },
	{ "policy", "POLICY", "local, preferred:N, bind:LIST or interleave:LIST (local)",
	  .parse = set_policy },
	{ "mems", "LIST", "the only nodes that it may use, like 0,2-3", .parse = set_mems },
	{ "zone", "ZONE", "the highest zone that it may use", .parse = set_zone },
	{ "guest-node", "SIZE[,cpus=LIST][,node=N]",
	  "repeated; a NUMA node that it sees, on pool node N", .parse = add_guest_node },
	{ "populate", NULL, "back all its memory before it starts", .parse = set_populate },
	{ "pin", NULL, "also never move or reclaim it", .parse = set_pin },
	{ "disk", "FILE[,ro][,temp][,direct][,raw][,serial=TEXT]", "repeated; a raw image",
	  .parse = options_add_disk },
	{ "net", "tap=NAME|user[,forward=HOSTPORT:PORT][,mac=MAC]", "repeated; a network card",
	  .parse = options_add_net },
	{ "transport", "mmio|pci", "of its devices (mmio; with an agent, what the kernel has)",
	  .parse = set_transport },
	{ "agent", NULL, "boot the agent, and wait for commands from exec", .parse = set_agent },
	{ "modules", "DIR", "the kernel's modules, for the agent (found beside it)",
	  .parse = set_modules },
	{ "serial", "stdio|file:PATH|none",
	  "its serial port (run: stdio; launch: kept for console)", .parse = set_serial },
	{ "on-reset", "exit|restart", "what a reset request does (exit)", .parse = set_on_reset },
	{ "on-panic", "exit|continue", "with continue, the kernel's own panic= decides (exit)",
	  .parse = set_on_panic },
	{ "dump-dtb", "FILE", "write out the device tree that it is handed",
	  .parse = set_dump_dtb },
	{ 0 },
};

/* CPUs that no node lists are dealt out in turn to the nodes that list none, or else to node 0. */
static int assign_cpus(struct options *options, struct error *error)
{
	struct vm_config *vm = &options->vm;
	unsigned takers[GUEST_MAX_NODES] = { 0 }, nr_takers = 0, dealt = 0;
	uint64_t listed = 0;

	for (unsigned node = 0; node < vm->memory.nr_nodes; node++) {
		if (listed & options->node_cpus[node])
			return fail(error, EINVAL, "--guest-node: CPU %s is in two nodes",
				    LIST_TEXT(listed & options->node_cpus[node]));
		listed |= options->node_cpus[node];
		for_each_bit(cpu, options->node_cpus[node])
			vm->cpu_node[cpu] = node;
		if (!options->node_cpus[node])
			takers[nr_takers++] = node;
	}

	unsigned needed = listed ? 64 - __builtin_clzll(listed) : 1;

	if (vm->nr_cpus && vm->nr_cpus < needed)
		return fail(error, EINVAL, "--guest-node: there is no CPU %u; give --cpus %u",
			    needed - 1, needed);
	vm->nr_cpus = MAX(vm->nr_cpus, needed);
	for (unsigned cpu = 0; cpu < vm->nr_cpus; cpu++)
		if (!(listed & BIT(cpu)))
			vm->cpu_node[cpu] = takers[dealt++ % MAX(nr_takers, 1)];
	return 0;
}

static int size_from_nodes(struct options *options, struct error *error)
{
	struct guest_config *memory = &options->vm.memory;
	uint64_t total = 0, nodes_with_cpus = 0;

	for (unsigned cpu = 0; cpu < options->vm.nr_cpus; cpu++)
		nodes_with_cpus |= BIT(options->vm.cpu_node[cpu]);
	for (unsigned node = 0; node < memory->nr_nodes; node++) {
		if (!memory->nodes[node].nr_pages && !(nodes_with_cpus & BIT(node)))
			return fail(error, EINVAL,
				    "--guest-node: node %u has neither memory nor a CPU; "
				    "give it cpus=",
				    node);
		total += memory->nodes[node].nr_pages;
	}
	if (memory->nr_pages && memory->nr_pages != total)
		return fail(error, EINVAL,
			    "--memory is %s but the guest nodes add up to %s; leave --memory out",
			    PAGES_TEXT(memory->nr_pages), PAGES_TEXT(total));
	memory->nr_pages = total;
	return check_memory(total, error);
}

/*
 * A guest fills its memory with cached files, so it must fit in the host's control group, with room
 * left for the client and its file servers.
 */
static void size_for_command(struct options *options)
{
	uint64_t room = align_down(host_memory().limit_bytes / 4 * 3, BLOCK_BYTES);
	uint64_t bytes = MAX(MIN(room, COMMAND_MEMORY), DEFAULT_MEMORY);

	options->vm.memory.nr_pages = bytes / PAGE_BYTES;
	snprintf(options->memory_word, sizeof(options->memory_word), "--memory=%luM", bytes / MIB);
	options->guest_words[options->nr_guest_words++] = options->memory_word;
}

int guest_options_finish(struct options *options, unsigned groups, struct error *error)
{
	struct guest_config *memory = &options->vm.memory;

	if (options->vm.from)
		return clone_options_check(options, error);

	int ret = assign_cpus(options, error);

	if (!ret && memory->nr_nodes)
		ret = size_from_nodes(options, error);
	if (!ret)
		ret = options_assign_serials(&options->vm, error);
	if (ret)
		return ret;
	options_assign_macs(&options->vm);
	/* Only a client, which takes the JOB options, looks for the host's kernel. */
	if (!options->vm.kernel && !(options->vm.has_agent && (groups & OPTIONS_JOB)))
		return fail(error, EINVAL,
			    "there is no kernel to boot; give --kernel FILE, or --from");
	if (options->vm.has_agent && options->vm.initrd)
		return fail(error, EINVAL,
			    "a guest that runs commands has an initramfs of its own; leave "
			    "--initrd out");
	if (!memory->nr_pages && options->job.command && (groups & OPTIONS_POOL) &&
	    !options->has_pool_option)
		size_for_command(options);
	if (!memory->nr_pages)
		memory->nr_pages = DEFAULT_MEMORY / PAGE_BYTES;
	return options_check_min_memory(memory, error);
}

int options_check_min_memory(const struct guest_config *memory, struct error *error)
{
	if (memory->min_pages > memory->nr_pages)
		return fail(error, EINVAL, "--min-memory %s exceeds --memory %s",
			    PAGES_TEXT(memory->min_pages), PAGES_TEXT(memory->nr_pages));
	return 0;
}
