/*
 * The GUEST options with --from. What the guest can see of its machine is the snapshot's, and an
 * option may only agree with that. What is behind it on the host may be named anew.
 */
#include <sys/stat.h>

#include "vmm/options/options.h"
#include "vmm/snapshot/snapshot.h"

int clone_options_check(const struct options *options, struct error *error)
{
	const struct vm_config *vm = &options->vm;
	const struct {
		const char *name;
		bool is_given;
	} for_boots[] = {
		{ "--kernel", vm->kernel },        { "--initrd", vm->initrd },
		{ "--append", vm->append },        { "--dump-dtb", vm->dump_dtb },
		{ "--modules", options->modules }, { "--on-reset restart", vm->restart_on_reset },
	};

	for (size_t i = 0; i < ARRAY_SIZE(for_boots); i++)
		if (for_boots[i].is_given)
			return fail(error, EINVAL,
				    "%s is for a guest that boots, and one with --from does not; "
				    "leave one of them out",
				    for_boots[i].name);
	return 0;
}

#define contradicts(option, format, ...)                                                           \
	fail(error, EUSAGE, "%s: the snapshot's guest has " format "; leave the option out",       \
	     option, __VA_ARGS__)

static bool nodes_agree(const struct options *options, const struct vm_config *shape)
{
	const struct guest_config *memory = &options->vm.memory;
	bool agree = memory->nr_nodes == shape->memory.nr_nodes;

	for (unsigned node = 0; agree && node < memory->nr_nodes; node++) {
		agree = memory->nodes[node].nr_pages == shape->memory.nodes[node].nr_pages;
		for_each_bit(cpu, options->node_cpus[node])
			agree &= cpu < shape->nr_cpus && shape->cpu_node[cpu] == node;
	}
	return agree;
}

static int take_shape(struct options *options, const struct vm_config *shape, struct error *error)
{
	struct vm_config *vm = &options->vm;
	struct guest_config *memory = &vm->memory;

	if (memory->nr_pages && memory->nr_pages != shape->memory.nr_pages)
		return contradicts("--memory", "%s", PAGES_TEXT(shape->memory.nr_pages));
	if (vm->nr_cpus && vm->nr_cpus != shape->nr_cpus)
		return contradicts("--cpus", "%u", shape->nr_cpus);
	if (vm->transport && vm->transport != shape->transport)
		return contradicts("--transport", "%s",
				   shape->transport == TRANSPORT_PCI ? "pci" : "mmio");
	if (memory->nr_nodes && !nodes_agree(options, shape))
		return contradicts("--guest-node", "%s nodes",
				   shape->memory.nr_nodes ? "other" : "no");
	if (vm->has_agent && !shape->has_agent)
		return fail(error, EUSAGE,
			    "the snapshot's guest has no agent to run commands; save one that was "
			    "launched with --agent");
	for (; memory->nr_nodes < shape->memory.nr_nodes; memory->nr_nodes++)
		memory->nodes[memory->nr_nodes] =
			(struct guest_node){ shape->memory.nodes[memory->nr_nodes].nr_pages,
					     GUEST_ANY_NODE };
	memory->nr_pages = shape->memory.nr_pages;
	vm->nr_cpus = shape->nr_cpus;
	memcpy(vm->cpu_node, shape->cpu_node, sizeof(vm->cpu_node));
	vm->transport = shape->transport;
	vm->has_agent = shape->has_agent;
	return options_check_min_memory(memory, error) ? -EUSAGE : 0;
}

/*
 * A snapshot is untrusted, and must not give its guest the user's other files. A writable disk must
 * lie beside it. A disk elsewhere must match the full checksum, since anyone who can stat a file
 * can forge its stamp.
 */
static int find_disk(struct disk_config *disk, struct snapshot *snapshot, unsigned index,
		     struct error *error)
{
	const char *saved = snapshot->disks[index].path;
	bool is_written = !disk->read_only && !disk->temporary;
	char *real = realpath(snapshot->memory.path, NULL);
	char *directory = path_directory(real ? real : snapshot->memory.path);
	char *beside = path_join(directory, basename(saved));
	struct stat status;

	if (!is_written && strcmp(saved, beside) != 0 && !stat(saved, &status) &&
	    S_ISREG(status.st_mode)) {
		disk->path = must(strdup(saved));
		snapshot->disks[index].stamp = 0;
	} else if (!lstat(beside, &status) && S_ISREG(status.st_mode)) {
		disk->path = must(strdup(beside));
	}
	free(real);
	free(directory);
	free(beside);
	if (disk->path)
		return 0;
	return fail(error, ENOENT, "the snapshot's %sdisk %s is %s; name it with --disk",
		    is_written ? "writable " : "", saved,
		    is_written ? "not beside it" : "not a regular file there or beside it");
}

static int take_disks(struct vm_config *vm, struct snapshot *snapshot, struct error *error)
{
	const struct vm_config *shape = &snapshot->shape;
	int ret = 0;

	if (vm->nr_disks > shape->nr_disks)
		return contradicts("--disk", "%u disks", shape->nr_disks);
	for (unsigned i = 0; !ret && i < shape->nr_disks; i++) {
		const struct disk_config *saved = &shape->disks[i];
		struct disk_config *disk = &vm->disks[i];

		if (i == vm->nr_disks) {
			vm->disks[vm->nr_disks++] = *saved;
			ret = find_disk(disk, snapshot, i, error);
		}
		if (disk->read_only != saved->read_only || (saved->temporary && !disk->temporary))
			return fail(error, EUSAGE, "--disk: in the snapshot, %s %s", disk->path,
				    saved->read_only   ? "has ',ro'; add that"
				    : saved->temporary ? "has ',temp'; add that"
						       : "is not ',ro'; leave that out");
		if (*disk->serial && strcmp(disk->serial, saved->serial) != 0)
			return fail(error, EUSAGE,
				    "--disk: a clone keeps its disks' serial numbers");
		memcpy(disk->serial, saved->serial, sizeof(disk->serial));
		disk->raw = true; /* its checksum says that it is the right file */
	}
	return ret;
}

static int take_nets(struct vm_config *vm, const struct vm_config *shape, struct error *error)
{
	if (vm->nr_nets > shape->nr_nets)
		return contradicts("--net", "%u cards", shape->nr_nets);
	for (unsigned i = 0; i < shape->nr_nets; i++) {
		const struct net_config *saved = &shape->nets[i];
		struct net_config *net = &vm->nets[i];

		/* Which tap a guest is on is not for a file to choose. */
		if (i == vm->nr_nets && !saved->is_user)
			return fail(error, EUSAGE,
				    "the snapshot's guest has a card on a tap; give it one, with "
				    "--net tap=NAME");
		if (i == vm->nr_nets)
			vm->nets[vm->nr_nets++] = *saved;
		if (net->is_user != saved->is_user)
			return contradicts("--net", "that card on a %s",
					   saved->is_user ? "user network" : "tap");
		if (!all_bytes_are(net->mac, ETH_ALEN, 0) &&
		    memcmp(net->mac, saved->mac, ETH_ALEN) != 0)
			return fail(error, EUSAGE,
				    "--net: a clone keeps its MAC address; change it in the guest");
		memcpy(net->mac, saved->mac, ETH_ALEN);
	}
	return 0;
}

int options_open_snapshot(struct options *options, struct error *error)
{
	struct vm_config *vm = &options->vm;

	if (!vm->from)
		return 0;

	int ret = snapshot_open(vm->from, &vm->snapshot, error);

	if (!ret)
		ret = take_shape(options, &vm->snapshot->shape, error);
	if (!ret)
		ret = take_disks(vm, vm->snapshot, error);
	if (!ret)
		ret = take_nets(vm, &vm->snapshot->shape, error);
	vm->memory.snapshot = &vm->snapshot->memory;
	return ret;
}
