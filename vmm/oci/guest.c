#include "vmm/oci/guest.h"

static void add_option(struct container_guest *guest, const char *name, const char *value)
{
	if (!value)
		return;
	guest->words[guest->nr_words++] = name;
	guest->words[guest->nr_words++] = value;
}

static void begin(struct container_guest *guest)
{
	if (guest->options)
		options_destroy(guest->options);
	guest->options = options_create(NULL);
	guest->nr_words = 0;
	guest->words[guest->nr_words++] = "--agent";
	add_option(guest, "--name", guest->name);
	add_option(guest, "--net", "user");
}

static int parse(struct container_guest *guest, struct error *error)
{
	return options_parse(guest->options, OPTIONS_GUEST, guest->nr_words, guest->words, error);
}

static int choose_clone(struct container_guest *guest, const char *from, struct error *error)
{
	begin(guest);
	add_option(guest, "--from", from);

	int ret = parse(guest, error);

	if (ret)
		return ret;
	ret = options_open_snapshot(guest->options, error);
	if (ret == -EUSAGE ||
	    (!ret && (guest->options->vm.nr_disks || guest->options->vm.nr_nets > 1)))
		return fail(error, EUSAGE,
			    "%s does not suit containers; save a guest that was launched with "
			    "--agent --net user, and no other card or disk",
			    from);
	return ret;
}

static bool has_size(const struct vm_config *vm, const struct plan *plan)
{
	return (!plan->memory_bytes ||
		plan->memory_bytes / MIB == vm->memory.nr_pages * PAGE_BYTES / MIB) &&
	       (!plan->nr_cpus || plan->nr_cpus == vm->nr_cpus);
}

int container_guest_choose(struct container_guest *guest, const struct arguments *arguments,
			   const struct plan *plan, struct error *error)
{
	/* IDs can be longer than names, and two engines can use the same. */
	snprintf(guest->name, sizeof(guest->name), "%.12s-%d", arguments->id, getpid());
	if (arguments->from) {
		int ret = choose_clone(guest, arguments->from, error);
		const struct vm_config *vm = &guest->options->vm;

		if (ret || has_size(vm, plan))
			return ret;
		if (!arguments->kernel)
			return fail(
				error, EINVAL,
				"the container's limits are not the snapshot's size (memory %s, "
				"CPUs %u); change them, or configure a kernel to boot",
				PAGES_TEXT(vm->memory.nr_pages), vm->nr_cpus);
	}
	if (!arguments->kernel)
		return fail(
			error, EINVAL,
			"there is no kernel for containers; give --kernel or --from, or put one "
			"in the configuration file");
	snprintf(guest->memory, sizeof(guest->memory), "%luM", plan->memory_bytes / MIB);
	snprintf(guest->cpus, sizeof(guest->cpus), "%lu", MIN(plan->nr_cpus, VM_MAX_CPUS));
	begin(guest);
	add_option(guest, "--kernel", arguments->kernel);
	add_option(guest, "--append", arguments->append);
	add_option(guest, "--modules", arguments->modules);
	add_option(guest, "--memory", plan->memory_bytes ? guest->memory : arguments->memory);
	add_option(guest, "--cpus", plan->nr_cpus ? guest->cpus : arguments->cpus);
	return parse(guest, error);
}
