/* The file systems that a Linux system is expected to have. */
#include <sys/mount.h>

#include "guest/agent/agent.h"

bool system_mount(void)
{
	static const struct {
		const char *type, *at, *flags, *option; /* without an option, it may be missing */
	} mounts[] = {
		{ "proc", "/proc", NULL, "CONFIG_PROC_FS" },
		{ "sysfs", "/sys", NULL, "CONFIG_SYSFS" },
		{ "devtmpfs", "/dev", NULL, "CONFIG_DEVTMPFS" },
		{ "tmpfs", "/changes", NULL, "CONFIG_TMPFS" },
		{ "tmpfs", "/run", "mode=755", "CONFIG_TMPFS" },
		{ "tmpfs", "/run/lock", NULL, "CONFIG_TMPFS" },
		{ "tmpfs", "/dev/shm", NULL, "CONFIG_TMPFS" },
		{ "devpts", "/dev/pts", "gid=5,mode=620,ptmxmode=666", NULL },
		{ "cgroup2", "/sys/fs/cgroup", NULL, NULL },
	};
	static const char *const links[][2] = {
		{ "/proc/self/fd", "/dev/fd" },
		{ "fd/0", "/dev/stdin" },
		{ "fd/1", "/dev/stdout" },
		{ "fd/2", "/dev/stderr" },
	};

	for (size_t i = 0; i < ARRAY_SIZE(mounts); i++) {
		make_directory(mounts[i].at);
		if (mount(mounts[i].type, mounts[i].at, mounts[i].type, 0, mounts[i].flags) &&
		    mounts[i].option)
			return lacks(mounts[i].option);
	}
	for (size_t i = 0; i < ARRAY_SIZE(links); i++)
		if (symlink(links[i][0], links[i][1]))
			return failed("cannot make %s", links[i][1]);
	return true;
}
