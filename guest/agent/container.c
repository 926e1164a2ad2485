/* A container's namespaces, and the steps that set them up. */
#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <sys/mount.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/statvfs.h>

#include "guest/agent/agent.h"

/* statvfs() has the same values for these. */
#define RESTRICTIONS (MS_RDONLY | MS_NOSUID | MS_NODEV | MS_NOEXEC)

static bool join(const char *namespace)
{
	int fd = open(PATH("/container/ns/%s", namespace), O_RDONLY | O_CLOEXEC);

	return (fd >= 0 && !setns(fd, 0)) || failed("cannot join the container");
}

bool container_prepare(const struct job *job)
{
	if (job->start.kind == COMMAND_CONTAINER && unshare(CLONE_NEWPID))
		return failed("cannot start a container, for which the kernel needs CONFIG_PID_NS");
	return job->start.kind != COMMAND_EXEC || join("pid");
}

void container_announce(pid_t pid)
{
	(void)!symlink(PATH("/proc/%d", pid), "/container");
}

static bool enter_root(const struct job *job)
{
	/* A kernel may have no control groups. */
	if (job->start.kind == COMMAND_EXEC)
		return (access("/container/ns/cgroup", F_OK) || join("cgroup")) && join("mnt");
	unshare(CLONE_NEWCGROUP);
	return mounts_enter_root(job);
}

static bool bind(const char *source, const char *target, unsigned long flags)
{
	struct statvfs mounted;

	make_mount_point(target, source);
	if (mount(source, target, NULL, MS_BIND | MS_REC, NULL) ||
	    (flags & RESTRICTIONS &&
	     (statvfs(target, &mounted) ||
	      mount(NULL, target, NULL,
		    MS_REMOUNT | MS_BIND | ((flags | mounted.f_flag) & RESTRICTIONS), NULL))))
		return failed("cannot mount %.200s", target);
	return true;
}

static const char *after(const char *text)
{
	return text + strlen(text) + 1;
}

static bool mount_anew(const char *target, unsigned long flags)
{
	const char *source = after(target), *type = after(source);

	if ((flags & (MS_BIND | MS_REMOUNT)) == MS_BIND)
		return bind(source, target, flags);
	make_directory(target);
	return !mount(source, target, type, flags, after(type)) ||
	       failed("cannot mount %.40s on %.200s", type, target);
}

static bool mask(const char *path)
{
	struct stat status;

	if (stat(path, &status))
		return errno == ENOENT || errno == ENOTDIR || failed("cannot mask %.200s", path);
	if (!S_ISDIR(status.st_mode))
		return bind("dev/null", path, 0);
	return !mount("tmpfs", path, "tmpfs", MS_RDONLY, NULL) ||
	       failed("cannot mask %.200s", path);
}

/* Starts from the root, or a directory under /proc/self/cwd could lead out of the container. */
static bool enter_directory(const struct job *job)
{
	if (chdir("/"))
		return failed("cannot enter the root");
	if (job->start.kind == COMMAND_CONTAINER)
		make_directory(job->directory);
	return !chdir(job->directory) || failed("cannot change to %.200s", job->directory);
}

static bool take_step(const struct job *job, const struct job_step *step)
{
	const uint64_t *values = step->head.values;
	const char *path = step->data;

	switch (step->head.kind) {
	case STEP_CARD:
		return card_reset(step);
	case STEP_NETLINK:
		return card_request(step);
	case STEP_WRITE:
		make_parent(path);
		return write_file(path, after(path)) || failed("cannot set %.200s", path);
	case STEP_ROOT:
		return enter_root(job);
	case STEP_MOUNT:
		return mount_anew(path, values[0]);
	case STEP_SHARE:
		return bind(mounts_find_share(job, path), path, values[0]);
	case STEP_LINK:
		return !symlink(after(path), path) || errno == EEXIST ||
		       failed("cannot make %.200s", path);
	case STEP_MASK:
		return mask(path);
	case STEP_READ_ONLY:
		return (access(path, F_OK) && errno == ENOENT) || bind(path, path, MS_RDONLY);
	case STEP_DIRECTORY:
		return enter_directory(job);
	case STEP_LIMIT:
		return !setrlimit(values[0], &(struct rlimit){ values[1], values[2] }) ||
		       failed("cannot set resource limit %lu", values[0]);
	case STEP_USER:
		return identity_assume(step);
	case STEP_FILTER:
		return identity_filter(step);
	default:
		errno = 0;
		return failed("the agent is older than the runtime; save the snapshot anew");
	}
}

bool container_enter(const struct job *job)
{
	for (size_t i = 0; i < job->nr_steps; i++) {
		/* Mount points are for all; the program gets its own mask. */
		if (job->steps[i].head.kind == STEP_USER)
			umask(job->start.umask);
		if (!take_step(job, &job->steps[i]))
			return false;
	}
	return true;
}
