/* The file systems that a Linux system is expected to have. */
#include <fcntl.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include "guest/agent/agent.h"

/* Only types that are built in are tried, since no module can be loaded yet. */
static void mount_optional(void)
{
	static const struct {
		const char *type, *at, *flags;
	} mounts[] = {
		{ "devpts", "/dev/pts", "gid=5,mode=620,ptmxmode=666" },
		{ "mqueue", "/dev/mqueue", NULL },
		{ "hugetlbfs", "/dev/hugepages", NULL },
		{ "cgroup2", "/sys/fs/cgroup", NULL },
		{ "bpf", "/sys/fs/bpf", "mode=700" },
		{ "configfs", "/sys/kernel/config", NULL },
		{ "debugfs", "/sys/kernel/debug", NULL },
		{ "securityfs", "/sys/kernel/security", NULL },
		{ "tracefs", "/sys/kernel/tracing", NULL },
	};
	int fd = open("/proc/filesystems", O_RDONLY | O_CLOEXEC);
	char types[4096] = "";

	(void)!read(fd, types, sizeof(types) - 1);
	close(fd);
	/* Mounting bpffs asks for a module. With no program named, the kernel starts none. */
	write_file("/proc/sys/kernel/modprobe", "\n");
	for (size_t i = 0; i < ARRAY_SIZE(mounts); i++)
		if (strstr(types, PATH("\t%s\n", mounts[i].type)) && make_directory(mounts[i].at))
			mount(mounts[i].type, mounts[i].at, mounts[i].type, 0, mounts[i].flags);
}

bool system_mount(void)
{
	static const struct {
		const char *type, *at, *flags, *option;
	} mounts[] = {
		{ "proc", "/proc", NULL, "CONFIG_PROC_FS" },
		{ "sysfs", "/sys", NULL, "CONFIG_SYSFS" },
		{ "devtmpfs", "/dev", NULL, "CONFIG_DEVTMPFS" },
		{ "tmpfs", "/changes", NULL, "CONFIG_TMPFS" },
		{ "tmpfs", "/run", "mode=755", "CONFIG_TMPFS" },
		{ "tmpfs", "/run/lock", NULL, "CONFIG_TMPFS" },
		{ "tmpfs", "/dev/shm", NULL, "CONFIG_TMPFS" },
	};
	static const char *const links[][2] = {
		{ "/proc/self/fd", "/dev/fd" },
		{ "fd/0", "/dev/stdin" },
		{ "fd/1", "/dev/stdout" },
		{ "fd/2", "/dev/stderr" },
	};

	for (size_t i = 0; i < ARRAY_SIZE(mounts); i++) {
		make_directory(mounts[i].at);
		if (mount(mounts[i].type, mounts[i].at, mounts[i].type, 0, mounts[i].flags))
			return lacks(mounts[i].option);
	}
	mount_optional();
	mknod(RANDOM_NODE, S_IFCHR | 0600, makedev(1, 9));
	for (size_t i = 0; i < ARRAY_SIZE(links); i++)
		if (symlink(links[i][0], links[i][1]))
			return failed("cannot make %s", links[i][1]);
	return true;
}
