/* A bind mount is a share. All other file systems are the guest's own. */
#include <sys/mount.h>

#include "base/file.h"
#include "vmm/job/job.h"
#include "vmm/oci/plan.h"

/* A share is one mount in the guest, so a recursive option is no different from its plain one. */
static const struct mount_option {
	const char *name;
	unsigned long set, clear;
} mount_options[] = {
	{ "bind", MS_BIND, 0 },
	{ "rbind", MS_BIND | MS_REC, 0 },
	{ "ro", MS_RDONLY, 0 },
	{ "rro", MS_RDONLY, 0 },
	{ "rw", 0, MS_RDONLY },
	{ "nosuid", MS_NOSUID, 0 },
	{ "rnosuid", MS_NOSUID, 0 },
	{ "suid", 0, MS_NOSUID },
	{ "nodev", MS_NODEV, 0 },
	{ "rnodev", MS_NODEV, 0 },
	{ "dev", 0, MS_NODEV },
	{ "noexec", MS_NOEXEC, 0 },
	{ "rnoexec", MS_NOEXEC, 0 },
	{ "exec", 0, MS_NOEXEC },
	{ "noatime", MS_NOATIME, 0 },
	{ "nodiratime", MS_NODIRATIME, 0 },
	{ "relatime", MS_RELATIME, 0 },
	{ "strictatime", MS_STRICTATIME, 0 },
	{ "defaults", 0, 0 },
	{ "tmpcopyup", 0, 0 },
	/* No mount propagates between host and guest. */
	{ "private", 0, 0 },
	{ "rprivate", 0, 0 },
	{ "slave", 0, 0 },
	{ "rslave", 0, 0 },
	{ "shared", 0, 0 },
	{ "rshared", 0, 0 },
};

struct mount {
	char *target;
	unsigned long flags;
	char data[1024]; /* the options that are for the file system */
};

static int add_option(struct mount *mount, const char *name, struct error *error)
{
	size_t used = strlen(mount->data), room = sizeof(mount->data) - used;

	for (size_t i = 0; i < ARRAY_SIZE(mount_options); i++) {
		if (!strcmp(name, mount_options[i].name)) {
			mount->flags =
				(mount->flags | mount_options[i].set) & ~mount_options[i].clear;
			return 0;
		}
	}
	if ((size_t)snprintf(mount->data + used, room, "%s%s", used ? "," : "", name) >= room)
		return fail(error, EINVAL, "its options are too long");
	return 0;
}

static int add_share(struct plan *plan, const struct mount *mount, const char *source,
		     const char *bundle, struct error *error)
{
	if (*mount->data)
		return fail(error, ENOTSUP, "the option %.60s is not supported", mount->data);
	if (!*source)
		return fail(error, EINVAL, "its source is missing");
	if (plan->job.nr_shares == JOB_MAX_NAMED_SHARES)
		return fail(error, E2BIG, "a container has at most %d bind mounts",
			    JOB_MAX_NAMED_SHARES);
	plan->job.shares[plan->job.nr_shares++] = (struct share_config){
		.path = path_resolve(bundle, source),
		.at = must(strdup(mount->target)),
		.read_only = mount->flags & MS_RDONLY,
		.is_flat = !(mount->flags & MS_REC),
	};
	ADD_STEP(&plan->setup, STEP_SHARE, mount->flags, mount->target);
	return 0;
}

/* From the guest's own /dev. */
static void add_device(struct plan *plan, const char *target, const char *source)
{
	ADD_STEP(&plan->setup, STEP_MOUNT, MS_BIND, target, source, "", "");
}

static int add_file_system(struct plan *plan, const struct mount *mount, const char *type,
			   struct error *error)
{
	static const char *const types[] = { "tmpfs", "proc", "sysfs", "mqueue", "cgroup2" };

	/* The process's terminal is in that one. */
	if (!strcmp(type, "devpts")) {
		ADD_STEP(&plan->setup, STEP_MOUNT, MS_BIND | mount->flags, mount->target, "dev/pts",
			 "", "");
		return 0;
	}
	if (!strcmp(type, "cgroup"))
		type = "cgroup2";
	for (size_t i = 0; i < ARRAY_SIZE(types); i++) {
		if (!strcmp(type, types[i])) {
			ADD_STEP(&plan->setup, STEP_MOUNT, mount->flags, mount->target, type, type,
				 mount->data);
			return 0;
		}
	}
	return fail(error, ENOTSUP, "the type '%.20s' is not supported", type);
}

static int add_mount(struct plan *plan, json_t *entry, const char *bundle, struct error *error)
{
	const char *type = spec_text(entry, "type"), *target = spec_text(entry, "destination");
	struct mount mount = { .flags = strcmp(type, "bind") ? 0 : MS_BIND };
	char context[256];
	int ret = 0;

	if (!*target)
		return fail(error, EINVAL, "a mount has no destination");
	mount.target = normal_path("/", target);
	for_each_item(option, spec_at(entry, "options"))
		ret = ret ? ret : add_option(&mount, json_string_value(option), error);
	if (!ret && (mount.flags & MS_BIND))
		ret = add_share(plan, &mount, spec_text(entry, "source"), bundle, error);
	else if (!ret)
		ret = add_file_system(plan, &mount, type, error);
	snprintf(context, sizeof(context), "the mount at %s", mount.target);
	if (ret)
		error_prefix(error, context);
	free(mount.target);
	return ret;
}

/* Those that the specification promises to every container. */
static void add_default_devices(struct plan *plan, bool has_terminal)
{
	static const char *const devices[] = { "/dev/null",   "/dev/zero",    "/dev/full",
					       "/dev/random", "/dev/urandom", "/dev/tty" };
	static const char *const links[][2] = {
		{ "/dev/ptmx", "pts/ptmx" },          { "/dev/fd", "/proc/self/fd" },
		{ "/dev/stdin", "/proc/self/fd/0" },  { "/dev/stdout", "/proc/self/fd/1" },
		{ "/dev/stderr", "/proc/self/fd/2" },
	};

	for (size_t i = 0; i < ARRAY_SIZE(devices); i++)
		add_device(plan, devices[i], devices[i] + 1);
	if (has_terminal)
		add_device(plan, "/dev/console", "dev/pts/0");
	for (size_t i = 0; i < ARRAY_SIZE(links); i++)
		ADD_STEP(&plan->setup, STEP_LINK, 0, links[i][0], links[i][1]);
}

static void add_path_steps(struct plan *plan, enum step_kind kind, json_t *paths)
{
	for_each_item(path, paths) {
		char *absolute = normal_path("/", json_string_value(path));

		ADD_STEP(&plan->setup, kind, 0, absolute);
		free(absolute);
	}
}

int plan_mounts(struct plan *plan, json_t *config, const char *bundle, struct error *error)
{
	int ret = 0;

	for_each_item(entry, spec_at(config, "mounts"))
		ret = ret ? ret : add_mount(plan, entry, bundle, error);
	add_default_devices(plan, spec_flag(config, "process.terminal"));
	add_path_steps(plan, STEP_READ_ONLY, spec_at(config, "linux.readonlyPaths"));
	add_path_steps(plan, STEP_MASK, spec_at(config, "linux.maskedPaths"));
	return ret;
}
