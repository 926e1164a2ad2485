#include "vmm/oci/plan.h"

#include <sys/mount.h>

#include "base/file.h"

/* In the guest. It applies the limits that the guest's size does not. */
#define CGROUP "/sys/fs/cgroup/container"
#define DEFAULT_PERIOD_US 100000

static bool is_supported_namespace(const char *type)
{
	static const char *const types[] = { "pid", "network", "mount", "ipc",
					     "uts", "cgroup",  "time" };

	for (size_t i = 0; i < ARRAY_SIZE(types); i++)
		if (!strcmp(type, types[i]))
			return true;
	return false;
}

static int check_namespaces(json_t *config, struct error *error)
{
	for_each_item(entry, spec_at(config, "linux.namespaces")) {
		const char *type = spec_text(entry, "type");

		if (entry != spec_namespace(config, type))
			return fail(error, EINVAL, "linux.namespaces has '%.20s' twice", type);
		if (!is_supported_namespace(type))
			return fail(error, ENOTSUP, "a %.20s namespace is not supported", type);
		if (strcmp(type, "network") != 0 && *spec_text(entry, "path"))
			return fail(error, ENOTSUP,
				    "joining a %.20s namespace is not supported, since each "
				    "container has a kernel of its own",
				    type);
	}
	return 0;
}

static void write_number(struct plan *plan, const char *path, const char *format, uint64_t first,
			 uint64_t second)
{
	char text[48];

	snprintf(text, sizeof(text), format, first, second);
	ADD_STEP(&plan->setup, STEP_WRITE, 0, path, text);
}

/* The first process makes the guest's control group, and the later ones only join it. */
static void plan_limits(struct plan *plan, json_t *resources)
{
	uint64_t nr_pids = spec_number(resources, "pids.limit");
	uint64_t quota_us = spec_number(resources, "cpu.quota");
	uint64_t period_us = spec_number(resources, "cpu.period") ?: DEFAULT_PERIOD_US;
	bool is_first = plan->job.kind == COMMAND_CONTAINER;

	plan->memory_bytes = spec_number(resources, "memory.limit");
	plan->nr_cpus = quota_us / period_us + !!(quota_us % period_us);
	if (is_first && nr_pids) {
		ADD_STEP(&plan->setup, STEP_WRITE, 0, "/sys/fs/cgroup/cgroup.subtree_control",
			 "+pids");
		write_number(plan, CGROUP "/pids.max", "%lu", nr_pids, 0);
	}
	if (is_first && quota_us % period_us) {
		ADD_STEP(&plan->setup, STEP_WRITE, 0, "/sys/fs/cgroup/cgroup.subtree_control",
			 "+cpu");
		write_number(plan, CGROUP "/cpu.max", "%lu %lu", quota_us, period_us);
	}
	if (nr_pids || quota_us % period_us)
		ADD_STEP(&plan->setup, STEP_WRITE, 0, CGROUP "/cgroup.procs", "0");
}

static void set_sysctl(struct plan *plan, const char *name, const char *value)
{
	char *path = path_join("/proc/sys", name);

	for (char *dot = path; !strchr(name, '/') && (dot = strchr(dot, '.'));)
		*dot = '/';
	ADD_STEP(&plan->setup, STEP_WRITE, 0, path, value);
	free(path);
}

static void plan_sysctls(struct plan *plan, json_t *config)
{
	const char *name;
	json_t *value;

	if (*spec_text(config, "hostname"))
		set_sysctl(plan, "kernel.hostname", spec_text(config, "hostname"));
	if (*spec_text(config, "domainname"))
		set_sysctl(plan, "kernel.domainname", spec_text(config, "domainname"));
	json_object_foreach(spec_at(config, "linux.sysctl"), name, value)
		set_sysctl(plan, name, json_string_value(value));
}

static void begin(struct plan *plan, enum command_kind kind, json_t *config, json_t *process)
{
	char score[24];

	plan->job.kind = kind;
	plan->job.network = &plan->network;
	plan->job.setup = &plan->setup;
	plan_limits(plan, spec_at(config, "linux.resources"));
	snprintf(score, sizeof(score), "%.0f", json_number_value(spec_at(process, "oomScoreAdj")));
	ADD_STEP(&plan->setup, STEP_WRITE, 0, "/proc/self/oom_score_adj", score);
}

static void add_bare_step(struct plan *plan, enum step_kind kind)
{
	steps_add(&plan->setup, (struct step){ .kind = kind }, NULL, 0);
}

int plan_container(struct plan *plan, json_t *config, const char *bundle, struct error *error)
{
	const char *root = spec_text(config, "root.path");
	json_t *process = spec_at(config, "process");
	int ret = *root ? check_namespaces(config, error)
			: fail(error, EINVAL, "root.path is missing");

	if (ret)
		return ret;
	plan->job.root = plan->root = path_resolve(bundle, root);
	plan->job.root_is_writable = !spec_flag(config, "root.readonly");
	begin(plan, COMMAND_CONTAINER, config, process);
	plan_sysctls(plan, config);
	add_bare_step(plan, STEP_ROOT);
	ret = plan_mounts(plan, config, bundle, error);
	add_bare_step(plan, STEP_DIRECTORY);
	/* Until now the agent could make mount points, in an overlay. */
	if (!plan->job.root_is_writable)
		ADD_STEP(&plan->setup, STEP_MOUNT, MS_REMOUNT | MS_BIND | MS_RDONLY, "/", "", "",
			 "");
	return ret ? ret : plan_process(plan, process, spec_at(config, "linux.seccomp"), error);
}

int plan_exec(struct plan *plan, json_t *config, json_t *process, struct error *error)
{
	plan->job.root = "/";
	begin(plan, COMMAND_EXEC, config, process);
	add_bare_step(plan, STEP_ROOT);
	add_bare_step(plan, STEP_DIRECTORY);
	return plan_process(plan, process, spec_at(config, "linux.seccomp"), error);
}

void plan_clear(struct plan *plan)
{
	job_config_clear(&plan->job);
	free((void *)plan->job.command);
	free(plan->network.list.bytes);
	free(plan->setup.list.bytes);
	free(plan->root);
}
