/* Launching guests, and giving them the files and sockets that a client sends with its request. */
#include <fcntl.h>

#include "vmm/monitor/monitor.h"
#include "vmm/options/options.h"

static int check_descriptors(struct call *call)
{
	static const struct param kind = { .choices = "initrd|net|console|agent|share" };
	json_t *kinds = json_object_get(call->args, "descriptors");

	if (json_array_size(kinds) != call->session->nr_descriptors)
		return fail(
			&call->error, EBADF,
			"the request names %zu descriptors, but %u came; is the pool out of files?",
			json_array_size(kinds), call->session->nr_descriptors);
	for_each_item(word, kinds)
		if (!param_has_choice(&kind, json_string_value(word)))
			return fail(&call->error, EINVAL, "a descriptor is one of %s",
				    kind.choices);
	return 0;
}

/* Takes the first that is left of this kind. Returns false if there is none. */
static bool take_descriptor(struct call *call, const char *kind, int *fd)
{
	for_each_item(word, json_object_get(call->args, "descriptors")) {
		int *given = &call->session->descriptors[index_word];

		if (*given >= 0 && !strcmp(json_string_value(word), kind)) {
			*fd = *given;
			*given = -1;
			return true;
		}
	}
	return false;
}

static int take_machine_descriptors(struct call *call, struct vm_config *config)
{
	bool is_complete = !config->has_agent || config->from ||
			   take_descriptor(call, "initrd", &config->initrd_fd);

	for (unsigned i = 0; i < config->nr_nets; i++)
		if (config->nets[i].is_user && !take_descriptor(call, "net", &config->net_fds[i]))
			is_complete = false;
	return is_complete ? 0
			   : fail(&call->error, EINVAL,
				  "--agent and --net user need descriptors; use 'buddyvm launch'");
}

static int attach(struct call *call, struct vm *vm)
{
	json_t *shares = json_array();
	struct file_id swap = call->vmm->swap_file;
	uint32_t id;
	int fd, ret = 0;

	while (!ret && take_descriptor(call, "share", &fd))
		if (!(ret = vm_attach(vm, VM_SOCKET_SHARE, fd, &id, &call->error)))
			json_array_append_new(shares, json_integer(id));
	if (!ret && take_descriptor(call, "agent", &fd))
		ret = vm_attach(vm, VM_SOCKET_AGENT, fd, &id, &call->error);
	if (!ret && take_descriptor(call, "console", &fd)) {
		fcntl(fd, F_SETFL, O_NONBLOCK);
		monitor_add_client(call->session->monitor, fd, console_get(vm->console));
	}
	if (!ret)
		call->result = json_pack("{s:s}", "name", vm_name(vm));
	if (!ret && vm->config.has_agent) {
		set_number(call->result, "id", vm->id);
		json_object_set(call->result, "shares", shares);
		if (swap.inode)
			json_object_set_new(call->result, "swap-file",
					    json_pack("{s:I, s:I}", "device",
						      (json_int_t)swap.device, "inode",
						      (json_int_t)swap.inode));
	}
	json_decref(shares);
	return ret;
}

static int launch(struct call *call, struct options *options)
{
	struct vm_config *config = &options->vm;
	struct session *session = call->session;
	struct vm *vm;

	if (session->monitor->one_guest && !session->owns_pool)
		return fail(&call->error, EPERM,
			    "this pool ends with its one guest; use 'buddyvm serve'");

	int ret = options_open_snapshot(options, &call->error);

	if (!ret)
		ret = take_machine_descriptors(call, config);
	if (!ret)
		ret = vmm_launch(call->vmm, config,
				 config->has_agent && session->nr_descriptors ? session : NULL, &vm,
				 &call->error);
	if (ret)
		return ret;
	if (session->owns_pool && session->monitor->listener.fd >= 0)
		ret = listener_publish(&session->monitor->listener, &call->error);
	if (!ret)
		ret = attach(call, vm);
	if (!ret && *vm->warning.text)
		json_object_set_new(call->result, "warning", json_text(vm->warning.text));
	if (ret)
		vm_request_end(vm, END_KILLED, NULL);
	vm_put(vm);
	return ret;
}

static int run_launch(struct call *call)
{
	json_t *words = json_object_get(call->args, "options");
	struct options *options =
		options_create(json_string_value(json_object_get(call->args, "directory")));
	/* Under `run`, --serial stdio is allowed. */
	unsigned groups = OPTIONS_GUEST | (call->session->owns_pool ? OPTIONS_PROCESS : 0);
	const char **argv = zalloc((json_array_size(words) + 1) * sizeof(char *));

	for_each_item(word, words)
		argv[index_word] = json_string_value(word);

	int ret = options_parse(options, groups, (int)json_array_size(words), argv, &call->error);

	if (!ret)
		ret = check_descriptors(call);
	if (!ret)
		ret = launch(call, options);
	options_destroy(options);
	free(argv);
	return ret;
}

static int run_attach(struct call *call)
{
	int ret = check_descriptors(call);

	return ret ? ret : attach(call, call->vm);
}

static int run_disown(struct call *call)
{
	vmm_disown(call->vmm, call->session);
	return 0;
}

#define DESCRIPTORS_PARAM "descriptors", .type = PARAM_LIST, .optional = true

const struct command launch_commands[] = {
	{
		.qmp = "launch",
		.params = { { "options", .type = PARAM_LIST },
			    { "directory", .type = PARAM_WORD, .optional = true },
			    { DESCRIPTORS_PARAM } },
		.run = run_launch,
	},
	{
		.qmp = "attach",
		.params = { { GUEST_PARAM }, { DESCRIPTORS_PARAM } },
		.run = run_attach,
	},
	{
		.qmp = "disown",
		.run = run_disown,
	},
	{ 0 },
};

int monitor_launch(struct monitor *monitor, json_t *args, int *fds, unsigned nr_fds,
		   struct error *error)
{
	struct session session = { monitor, .owns_pool = true, .nr_descriptors = nr_fds };
	struct call call = { &launch_commands[0], &session, .args = args };

	memcpy(session.descriptors, fds, nr_fds * sizeof(*fds));

	int ret = command_run(&call);

	memcpy(fds, session.descriptors, nr_fds * sizeof(*fds));
	vmm_disown(monitor->vmm, &session);
	json_decref(call.result);
	if (ret)
		*error = call.error;
	return ret;
}
