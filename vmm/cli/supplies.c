#include "vmm/cli/supplies.h"

#include "job/initramfs.h"
#include "job/user_net.h"
#include "vmm/boot/release.h"

#define NETWORK_PATIENCE_MS 1000
/* The machine has no RTC, and looking for one takes seconds. */
#define AGENT_CMDLINE "console=ttyS0 initcall_blacklist=cmos_init"

/* The user's words come last, and so prevail. */
static char *compose_cmdline(const struct vm_config *vm)
{
	bool is_watched = vm->serial == SERIAL_STDIO || vm->serial == SERIAL_FILE;
	char *cmdline;

	if (asprintf(&cmdline, AGENT_CMDLINE "%s%s %s", is_watched ? "" : " quiet",
		     vm->continue_on_panic ? "" : " panic=-1", vm->append ? vm->append : "") < 0)
		abort();
	return cmdline;
}

/* With panic=-1 a panic ends the guest anyway, and a command's guest boots faster without. */
static bool needs_power_drivers(const struct options *options)
{
	const char *append = options->vm.append ? options->vm.append : "";

	for (const char *word = append; (word = strstr(word, "panic=")); word++)
		if (strncmp(word, "panic=-1", strlen("panic=-1")) != 0)
			return true;
	return !options->job.command || options->vm.continue_on_panic;
}

static int make_initramfs(struct supplies *supplies, struct options *options,
			  struct modules *modules, struct error *error)
{
	struct vm_config *vm = &options->vm;
	struct initramfs_needs needs = { .disks = vm->nr_disks,
					 .network = vm->nr_nets,
					 .power = needs_power_drivers(options) };

	supplies->pci = needs.pci = vm->transport == TRANSPORT_ANY ? initramfs_needs_pci(modules)
								   : vm->transport == TRANSPORT_PCI;
	supplies->may_try_pci = vm->transport == TRANSPORT_ANY && !needs.pci;
	supplies->cmdline = compose_cmdline(vm);
	if (!modules->directory)
		error_set(&supplies->hint, 0,
			  "; no modules were found for Linux %s, so give --modules DIR",
			  modules->release);
	for (unsigned i = 0; i < vm->nr_nets; i++)
		needs.user_cards |= vm->nets[i].is_user ? BIT(i) : 0;
	return initramfs_build(modules, &needs, &vm->initrd_fd, error);
}

static int supply_agent(struct supplies *supplies, struct options *options, struct error *error)
{
	char release[RELEASE_MAX + 1];
	struct modules modules;
	int ret = kernel_read_release(options->vm.kernel, release, sizeof(release), error);

	if (ret)
		return ret;
	ret = modules_open(&modules, options->vm.kernel, release, options->modules, error);
	if (!ret)
		ret = make_initramfs(supplies, options, &modules, error);
	modules_close(&modules);
	return ret;
}

int supplies_make(struct supplies *supplies, struct options *options, struct error *error)
{
	struct vm_config *vm = &options->vm;
	int ret = 0;

	*supplies = (struct supplies){ 0 };
	if (vm->has_agent && !vm->from)
		ret = supply_agent(supplies, options, error);
	for (unsigned i = 0; !ret && i < vm->nr_nets; i++) {
		const struct user_net_config *net = &options->user_nets[i];

		if (net->tap && (vm->net_fds[i] = dup(net->tap)) < 0)
			ret = fail_errno(error, "cannot pass on the tap");
		else if (!net->tap && vm->nets[i].is_user)
			ret = user_net_start(net, i, &supplies->networks[i], &vm->net_fds[i],
					     error);
	}
	return ret;
}

void supplies_clear(struct supplies *supplies, bool guest_has_ended)
{
	for (unsigned i = 0; i < VM_MAX_NETS; i++)
		helper_leave(&supplies->networks[i], guest_has_ended ? NETWORK_PATIENCE_MS : 0);
	free(supplies->cmdline);
}
