/* Controlling and ending guests. */
#include "vmm/monitor/monitor.h"

static int run_console(struct call *call)
{
	if (call->vm->config.serial == SERIAL_NONE)
		return fail(&call->error, ENOTTY, "%s was started with --serial none",
			    vm_name(call->vm));
	call->session->console = console_get(call->vm->console);
	call->result = json_pack("{s:s}", "name", vm_name(call->vm));
	return 0;
}

static int run_status(struct call *call)
{
	bool running = vm_is_running(call->vm);

	call->result = json_pack("{s:s, s:b, s:b}", "status", running ? "running" : "paused",
				 "singlestep", false, "running", running);
	return 0;
}

static void print_status(FILE *out, json_t *status)
{
	fprintf(out, "VM status: %s\n", get_text(status, "status"));
}

static int run_stop(struct call *call)
{
	vm_set_stopped(call->vm, true);
	return 0;
}

static int run_cont(struct call *call)
{
	vm_set_stopped(call->vm, false);
	if (call->vm->paused_for_memory)
		return fail(&call->error, ENOMEM,
			    "%s is out of memory, and goes on by itself when there is some",
			    vm_name(call->vm));
	return 0;
}

static int run_powerdown(struct call *call)
{
	vm_press_power_button(call->vm);
	return 0;
}

static int run_kill(struct call *call)
{
	vm_request_end(call->vm, END_KILLED, NULL);
	vm_wait_gone(call->vm);
	return 0;
}

static json_t *describe_balloon(struct guest *guest)
{
	struct balloon_status balloon = balloon_status(guest);
	json_t *report = json_object();

	set_pages(report, "actual",
		  guest_config(guest)->nr_pages - guest_stat(guest, STAT_BALLOONED));
	set_pages(report, "target", excess(guest_config(guest)->nr_pages, balloon.target));
	json_object_set_new(report, "mode", json_string(balloon.manual ? "manual" : "auto"));
	json_object_set_new(report, "driver", json_boolean(balloon.has_driver));
	return report;
}

static int run_query_balloon(struct call *call)
{
	call->result = json_object();
	set_pages(call->result, "actual",
		  guest_config(call->vm->guest)->nr_pages -
			  guest_stat(call->vm->guest, STAT_BALLOONED));
	return 0;
}

static int run_info_balloon(struct call *call)
{
	static const char *const names[BALLOON_NR_STATS] = {
		"swap_in",          "swap_out",     "major_faults",
		"minor_faults",     "free_memory",  "total_memory",
		"available_memory", "disk_caches",  "hugetlb_allocations",
		"hugetlb_failures", "oom_kills",    "alloc_stalls",
		"async_scans",      "direct_scans", "async_reclaims",
		"direct_reclaims",
	};
	struct guest *guest = call->vm->guest;
	struct balloon_stats stats = balloon_fresh_stats(guest);
	json_t *values = json_object();

	for_each_bit(tag, stats.present)
		set_number(values, names[tag], stats.values[tag]);
	call->result = describe_balloon(guest);
	json_object_set_new(call->result, "stats", values);
	return 0;
}

/* In MiB and starting as QEMU's does, for the programs that read it. */
static void print_balloon(FILE *out, json_t *report)
{
	const char *name;
	json_t *value;

	fprintf(out, "balloon: actual=%lu target=%lu MiB (%s%s)\n",
		get_number(report, "actual") / MIB, get_number(report, "target") / MIB,
		get_text(report, "mode"),
		json_is_true(json_object_get(report, "driver")) ? "" : ", no driver");
	json_object_foreach(json_object_get(report, "stats"), name, value)
		fprintf(out, "  %-20s %lld\n", name, json_integer_value(value));
}

static int run_balloon_at_once(struct call *call)
{
	if (json_is_string(json_object_get(call->args, "value"))) {
		balloon_set_auto(call->vm->guest);
		return 0;
	}
	if (!get_number(call->args, "value"))
		return fail(&call->error, EINVAL,
			    "the size is what the guest keeps, and cannot be 0");
	return balloon_set_size(call->vm->guest,
				div_up(get_number(call->args, "value"), PAGE_BYTES), &call->error);
}

static int run_balloon(struct call *call)
{
	int ret = run_balloon_at_once(call);

	if (!ret && json_is_integer(json_object_get(call->args, "value")))
		ret = balloon_wait(call->vm->guest, call->session->progress, &call->error);
	if (!ret)
		call->result = describe_balloon(call->vm->guest);
	return ret;
}

static int run_migrate(struct call *call)
{
	uint64_t nr_moved = 0;
	int ret = migrate_between_nodes(call->vm->guest, get_number(call->args, "from"),
					get_number(call->args, "to"), &nr_moved,
					call->session->progress, &call->error);

	return report_moved(call, ret, nr_moved);
}

static int run_policy(struct call *call)
{
	struct policy policy;
	uint64_t nr_moved = 0;
	int ret = policy_parse(get_text(call->args, "policy"), &policy, &call->error);

	if (!ret)
		ret = migrate_to_policy(call->vm->guest, policy, &nr_moved, call->session->progress,
					&call->error);
	return report_moved(call, ret, nr_moved);
}

#define BALLOON_PARAM "value", "SIZE|auto", PARAM_SIZE, .choices = "auto"

const struct command guest_commands[] = {
	{
		.words = "info balloon",
		.qmp = "query-balloon-stats",
		.help = "a balloon's target and size, and the guest's statistics",
		.params = { { GUEST_PARAM } },
		.run = run_info_balloon,
		.print = print_balloon,
	},
	{
		.words = "info status",
		.qmp = "query-status",
		.help = "whether a guest runs",
		.params = { { GUEST_PARAM } },
		.run = run_status,
		.print = print_status,
	},
	{
		.words = "balloon",
		.qmp = "balloon-wait",
		.help = "make a guest keep SIZE, and wait for it; auto leaves it to reclaim",
		.params = { { GUEST_PARAM }, { BALLOON_PARAM } },
		.run = run_balloon,
		.print = print_balloon,
	},
	{
		.words = "migrate-pages",
		.qmp = "migrate-pages",
		.help = "move a running guest's frames from one node to another",
		.params = { { GUEST_PARAM },
			    { NODE_PARAM("from", "FROM") },
			    { NODE_PARAM("to", "TO") } },
		.run = run_migrate,
		.print = print_moved,
	},
	{
		.words = "policy",
		.qmp = "set-policy",
		.help = "place a guest anew: local, preferred:N, bind:LIST or interleave:LIST",
		.params = { { GUEST_PARAM }, { "policy", "POLICY", .type = PARAM_WORD } },
		.run = run_policy,
		.print = print_moved,
	},
	{
		.words = "stop",
		.qmp = "stop",
		.help = "pause a guest",
		.params = { { GUEST_PARAM } },
		.run = run_stop,
	},
	{
		.words = "cont",
		.qmp = "cont",
		.help = "let it go on",
		.params = { { GUEST_PARAM } },
		.run = run_cont,
	},
	{
		.words = "system_powerdown",
		.qmp = "system_powerdown",
		.help = "press a guest's power button",
		.params = { { GUEST_PARAM } },
		.run = run_powerdown,
	},
	{
		.words = "kill",
		.qmp = "kill",
		.help = "end a guest at once, and take back its frames",
		.params = { { GUEST_PARAM } },
		.run = run_kill,
	},
	{
		.qmp = "balloon",
		.params = { { GUEST_PARAM }, { BALLOON_PARAM } },
		.run = run_balloon_at_once,
	},
	{
		.qmp = "query-balloon",
		.params = { { GUEST_PARAM } },
		.run = run_query_balloon,
	},
	{
		.qmp = "console",
		.params = { { GUEST_PARAM } },
		.run = run_console,
	},
	{ 0 },
};
