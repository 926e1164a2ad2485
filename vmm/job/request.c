#include "vmm/job/request.h"

#include "vmm/boot/find.h"
#include "vmm/job/kconfig.h"
#include "vmm/job/user_net.h"

#define NETWORK_TIMEOUT_MS 1000
/* The machine has no RTC, and looking for one takes seconds. */
#define AGENT_CMDLINE "console=ttyS0 initcall_blacklist=cmos_init"

static json_t *array_in(struct request *request, const char *name)
{
	if (!json_object_get(request->args, name))
		json_object_set_new(request->args, name, json_array());
	return json_object_get(request->args, name);
}

/* Within one process a word need not be UTF-8. Of a repeated option, the last counts. */
static void add_word(struct request *request, const char *word)
{
	json_array_append_new(array_in(request, "options"), json_string_nocheck(word));
}

static void add_fd(struct request *request, const char *kind, int fd)
{
	json_array_append_new(array_in(request, "descriptors"), json_string(kind));
	request->fds[request->nr_fds++] = fd;
}

int request_add_socket(struct request *request, const char *kind, int type, int *ours,
		       struct error *error)
{
	int pair[2];

	if (socketpair(AF_UNIX, type | SOCK_CLOEXEC, 0, pair))
		return fail_errno(error, "socketpair");
	*ours = pair[0];
	add_fd(request, kind, pair[1]);
	return 0;
}

/* The user's words come last, and so prevail. */
static void add_cmdline(struct request *request, const struct vm_config *vm)
{
	bool is_watched = vm->serial == SERIAL_STDIO || vm->serial == SERIAL_FILE;
	char *cmdline;

	if (asprintf(&cmdline, AGENT_CMDLINE "%s%s %s", is_watched ? "" : " quiet",
		     vm->continue_on_panic ? "" : " panic=-1", vm->append ? vm->append : "") < 0)
		abort();
	add_word(request, "--append");
	add_word(request, cmdline);
	free(cmdline);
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

/* What to add if the agent finds that its kernel lacks something. */
static void set_hint(struct request *request, const struct modules *modules)
{
	struct error remedy;

	kconfig_describe_remedy(&remedy);
	if (modules->directory)
		error_set(&request->hint, 0, "; %s", remedy.text);
	else
		error_set(&request->hint, 0,
			  "; no modules were found for Linux %s, so give --modules DIR, or %s",
			  modules->release, remedy.text);
}

static int add_initramfs(struct request *request, const struct options *options,
			 const struct kernel_identity *identity, struct modules *modules,
			 struct error *error)
{
	const struct vm_config *vm = &options->vm;
	struct initramfs_needs needs = { .pci = vm->transport == TRANSPORT_PCI,
					 .disks = vm->nr_disks,
					 .network = vm->nr_nets,
					 .power = needs_power_drivers(options) };

	for (unsigned i = 0; i < vm->nr_nets; i++)
		needs.user_cards |= vm->nets[i].is_user ? BIT(i) : 0;

	int fd, ret = kconfig_check(vm, identity, modules, &needs, error);

	if (!ret)
		ret = initramfs_build(modules, &needs, &fd, error);
	if (ret)
		return ret;
	add_fd(request, "initrd", fd);
	add_word(request, "--agent");
	add_cmdline(request, vm);
	add_word(request, "--transport");
	add_word(request, needs.pci ? "pci" : "mmio");
	request->may_try_pci = vm->transport == TRANSPORT_ANY && !needs.pci;
	set_hint(request, modules);
	return 0;
}

static int add_agent(struct request *request, const struct options *options, struct error *error)
{
	struct kernel_identity identity;
	struct modules modules;
	int ret = kernel_identify(options->vm.kernel, &identity, error);

	if (ret)
		return ret;
	ret = modules_open(&modules, options->vm.kernel, identity.release, options->modules, error);
	if (!ret)
		ret = add_initramfs(request, options, &identity, &modules, error);
	modules_close(&modules);
	return ret;
}

/* The pool gets the file's name, so that it boots the kernel for which the initramfs is made. */
static int add_kernel(struct request *request, struct options *options, struct error *error)
{
	int ret = kernel_find(&options->vm.kernel, error);

	if (ret)
		return ret;
	add_word(request, "--kernel");
	add_word(request, options->vm.kernel);
	return options->vm.has_agent ? add_agent(request, options, error) : 0;
}

static int add_user_net(struct request *request, const struct options *options, unsigned card,
			struct error *error)
{
	int fd, ret = 0;

	if (card || options->tap_fd < 0)
		ret = user_net_start(&options->user_nets[card], card, &request->networks[card], &fd,
				     error);
	else if ((fd = dup(options->tap_fd)) < 0)
		ret = fail_errno(error, "cannot pass on the tap");
	if (!ret)
		add_fd(request, "net", fd);
	return ret;
}

int request_describe_guest(struct request *request, struct options *options, struct error *error)
{
	const struct vm_config *vm = &options->vm;

	for (unsigned i = 0; i < options->nr_guest_words; i++)
		add_word(request, options->guest_words[i]);

	int ret = vm->from ? 0 : add_kernel(request, options, error);

	for (unsigned card = 0; !ret && card < vm->nr_nets; card++)
		if (vm->nets[card].is_user)
			ret = add_user_net(request, options, card, error);
	return ret;
}

void request_close_fds(struct request *request)
{
	while (request->nr_fds)
		close_fd(request->fds[--request->nr_fds]);
}

void request_clear(struct request *request, bool guest_has_ended)
{
	request_close_fds(request);
	json_decref(request->args);
	for (unsigned i = 0; i < VM_MAX_NETS; i++)
		helper_leave(&request->networks[i], guest_has_ended ? NETWORK_TIMEOUT_MS : 0);
}
