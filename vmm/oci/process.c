/* A process's program, user, capabilities and resource limits. */
#include <fnmatch.h>
#include <linux/capability.h>
#include <sys/resource.h>

#include "vmm/oci/plan.h"

#define DEFAULT_UMASK 022
/* Linux's default for fs.nr_open, above which it refuses a limit. */
#define MAX_OPEN_FILES BIT(20)

#define NAMED(constant) [constant] = #constant

/* clang-format off */
static const char *const capability_names[] = {
	NAMED(CAP_CHOWN), NAMED(CAP_DAC_OVERRIDE), NAMED(CAP_DAC_READ_SEARCH), NAMED(CAP_FOWNER),
	NAMED(CAP_FSETID), NAMED(CAP_KILL), NAMED(CAP_SETGID), NAMED(CAP_SETUID),
	NAMED(CAP_SETPCAP), NAMED(CAP_LINUX_IMMUTABLE), NAMED(CAP_NET_BIND_SERVICE),
	NAMED(CAP_NET_BROADCAST), NAMED(CAP_NET_ADMIN), NAMED(CAP_NET_RAW), NAMED(CAP_IPC_LOCK),
	NAMED(CAP_IPC_OWNER), NAMED(CAP_SYS_MODULE), NAMED(CAP_SYS_RAWIO), NAMED(CAP_SYS_CHROOT),
	NAMED(CAP_SYS_PTRACE), NAMED(CAP_SYS_PACCT), NAMED(CAP_SYS_ADMIN), NAMED(CAP_SYS_BOOT),
	NAMED(CAP_SYS_NICE), NAMED(CAP_SYS_RESOURCE), NAMED(CAP_SYS_TIME),
	NAMED(CAP_SYS_TTY_CONFIG), NAMED(CAP_MKNOD), NAMED(CAP_LEASE), NAMED(CAP_AUDIT_WRITE),
	NAMED(CAP_AUDIT_CONTROL), NAMED(CAP_SETFCAP), NAMED(CAP_MAC_OVERRIDE), NAMED(CAP_MAC_ADMIN),
	NAMED(CAP_SYSLOG), NAMED(CAP_WAKE_ALARM), NAMED(CAP_BLOCK_SUSPEND), NAMED(CAP_AUDIT_READ),
	NAMED(CAP_PERFMON), NAMED(CAP_BPF), NAMED(CAP_CHECKPOINT_RESTORE),
};

static const char *const limit_names[] = {
	NAMED(RLIMIT_CPU), NAMED(RLIMIT_FSIZE), NAMED(RLIMIT_DATA), NAMED(RLIMIT_STACK),
	NAMED(RLIMIT_CORE), NAMED(RLIMIT_RSS), NAMED(RLIMIT_NPROC), NAMED(RLIMIT_NOFILE),
	NAMED(RLIMIT_MEMLOCK), NAMED(RLIMIT_AS), NAMED(RLIMIT_LOCKS), NAMED(RLIMIT_SIGPENDING),
	NAMED(RLIMIT_MSGQUEUE), NAMED(RLIMIT_NICE), NAMED(RLIMIT_RTPRIO), NAMED(RLIMIT_RTTIME),
};
/* clang-format on */

/* An engine's own profile shields the host's kernel, which the container cannot reach anyway. */
static int check_apparmor(const char *profile, struct error *error)
{
	static const char *const defaults[] = { "", "unconfined", "containers-default-*",
						"docker-default", "cri-containerd.apparmor.d" };

	for (size_t i = 0; i < ARRAY_SIZE(defaults); i++)
		if (!fnmatch(defaults[i], profile, 0))
			return 0;
	return fail(error, ENOTSUP, "the AppArmor profile %.60s is not supported; leave it out",
		    profile);
}

static int plan_program(struct job_config *job, json_t *process, struct error *error)
{
	job->command = spec_list(process, "args");
	job->nr_words = json_array_size(spec_at(process, "args"));
	job->variables = spec_list(process, "env");
	job->nr_variables = json_array_size(spec_at(process, "env"));
	job->directory = spec_text(process, "cwd");
	job->umask =
		spec_at(process, "user.umask") ? spec_number(process, "user.umask") : DEFAULT_UMASK;
	if (!job->nr_words)
		return fail(error, EINVAL, "process.args is missing or empty");
	if (*job->directory != '/')
		return fail(error, EINVAL, "process.cwd must be an absolute path");
	for (unsigned i = 0; i < job->nr_variables; i++)
		if (!strchr(job->variables[i], '='))
			return fail(error, EINVAL, "process.env: '%.40s' is not NAME=VALUE",
				    job->variables[i]);
	return 0;
}

static int plan_limit(struct plan *plan, json_t *limit, uint64_t *seen, struct error *error)
{
	const char *name = spec_text(limit, "type");
	uint64_t resource, most;

	for (resource = 0; strcmp(name, limit_names[resource]) != 0;)
		if (++resource == ARRAY_SIZE(limit_names))
			return fail(error, EINVAL, "process.rlimits: '%.40s' is unknown", name);
	if (*seen & BIT(resource))
		return fail(error, EINVAL, "process.rlimits has %s twice", name);
	*seen |= BIT(resource);
	most = resource == RLIMIT_NOFILE ? MAX_OPEN_FILES : UINT64_MAX;
	steps_add(&plan->setup,
		  (struct step){ STEP_LIMIT,
				 { resource, MIN(spec_number(limit, "soft"), most),
				   MIN(spec_number(limit, "hard"), most) } },
		  NULL, 0);
	return 0;
}

/* One that we do not know is not granted. */
static uint64_t capabilities_of(json_t *sets, const char *set)
{
	uint64_t bits = 0;

	for_each_item(name, spec_at(sets, set))
		for (size_t i = 0; i < ARRAY_SIZE(capability_names); i++)
			bits |= strcmp(json_string_value(name), capability_names[i]) ? 0 : BIT(i);
	return bits;
}

static void plan_user(struct plan *plan, json_t *process)
{
	json_t *sets = spec_at(process, "capabilities");
	struct capabilities capabilities = {
		capabilities_of(sets, "bounding"),  capabilities_of(sets, "effective"),
		capabilities_of(sets, "permitted"), capabilities_of(sets, "inheritable"),
		capabilities_of(sets, "ambient"),
	};
	struct codec data = { 0 };

	codec_bytes(&data, &capabilities, sizeof(capabilities));
	for_each_item(group, spec_at(process, "user.additionalGids"))
		codec_value(&data, (uint64_t)json_number_value(group), sizeof(uint32_t),
			    UINT32_MAX);
	steps_add(
		&plan->setup,
		(struct step){ STEP_USER,
			       { spec_number(process, "user.uid"), spec_number(process, "user.gid"),
				 spec_flag(process, "noNewPrivileges") } },
		data.bytes, data.used);
	free(data.bytes);
}

int plan_process(struct plan *plan, json_t *process, json_t *seccomp, struct error *error)
{
	/* Without no_new_privs, loading a filter takes a capability that the user may lack. */
	bool filters_last = spec_flag(process, "noNewPrivileges");
	uint64_t limits = 0;
	int ret = check_apparmor(spec_text(process, "apparmorProfile"), error);

	if (!ret)
		ret = plan_program(&plan->job, process, error);
	for_each_item(limit, spec_at(process, "rlimits"))
		ret = ret ? ret : plan_limit(plan, limit, &limits, error);
	if (filters_last)
		plan_user(plan, process);
	if (!ret && seccomp)
		ret = plan_filter(plan, seccomp, error);
	if (!filters_last)
		plan_user(plan, process);
	if (!ret && plan->setup.list.problem)
		ret = fail(error, E2BIG, "%s", plan->setup.list.problem);
	return ret;
}
