/*
 * The kernel's own requests for modules. The kernel starts its helper in the initramfs, which has
 * neither modprobe nor modules, so the agent runs modprobe in a command's root.
 */
#include <ctype.h>
#include <dirent.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include "guest/agent/agent.h"

#define MODPROBE "/sbin/modprobe"
#define NAME_SHOWN_BYTES 60

/* A line is "MODULE NAME cMAJOR:MINOR", with b for a block device, or a comment. */
static void make_device(char *line)
{
	const char *module = strsep(&line, " "), *name = strsep(&line, " ");

	if (*module == '#' || !line || (*line != 'c' && *line != 'b'))
		return;

	char *rest;
	unsigned major = strtoul(line + 1, &rest, 10), minor = strtoul(rest + !!*rest, NULL, 10);
	const char *slash = strrchr(name, '/');

	if (slash)
		make_directory(PATH("/dev/%.*s", (int)(slash - name), name));
	mknod(PATH("/dev/%s", name), (*line == 'c' ? S_IFCHR : S_IFBLK) | 0600,
	      makedev(major, minor));
}

void modprobe_set_up(void)
{
	FILE *devices = fopen("/" AGENT_DEVICES, "re");
	char line[256];

	while (devices && fgets(line, sizeof(line), devices))
		make_device(line);
	if (devices)
		fclose(devices);
	/* Distributions open these two to all users, and their drivers check each request. */
	chmod("/dev/fuse", 0666);
	chmod("/dev/net/tun", 0666);
	write_file("/proc/sys/kernel/modprobe", "/init");
}

static bool shares_namespace(pid_t pid, const char *kind)
{
	struct stat ours, theirs;

	return stat(PATH("proc/self/ns/%s", kind), &ours) ||
	       (!stat(PATH("proc/%d/ns/%s", pid, kind), &theirs) && ours.st_ino == theirs.st_ino);
}

/* Each command leads a session. Returns 0 after the last. */
static pid_t next_session(DIR *processes)
{
	for (const struct dirent *entry; (entry = readdir(processes));) {
		pid_t pid = (pid_t)strtol(entry->d_name, NULL, 10);

		if (pid > 1 && getsid(pid) == pid)
			return pid;
	}
	return 0;
}

/* Such a process could supply the modprobe that would then run as the guest's root. */
static bool is_contained(pid_t pid)
{
	return !shares_namespace(pid, "pid") || !shares_namespace(pid, "user");
}

/* Returns only if modprobe cannot work in that root: with the reason, or NULL if it has gone. */
static const char *run_in(int root, int initramfs, char **argv)
{
	if (fchdir(root) || chroot("."))
		return NULL;

	const char *problem = modules_find_problem();

	if (!problem) {
		execv(MODPROBE, argv);
		problem = "the root has no " MODPROBE "; install kmod";
	}
	if (fchdir(initramfs) || chroot("."))
		_exit(1);
	return problem;
}

/* A program sees only ENODEV or the like, which does not name the cause. */
static void warn_once(pid_t pid, const char *text)
{
	struct path errors = format_path("proc/%d/fd/2", pid);
	struct stat status;

	if (stat(errors.text, &status) || !(S_ISFIFO(status.st_mode) || S_ISCHR(status.st_mode)) ||
	    !make_directory("warned") || mkdir(PATH("warned/%d", pid), 0755))
		return;

	int fd = open(errors.text, O_WRONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);

	if (S_ISFIFO(status.st_mode) || isatty(fd))
		dprintf(fd, "%s", text);
	close(fd);
}

int modprobe_run(char **argv)
{
	int initramfs = open("/", O_PATH | O_CLOEXEC);
	DIR *processes = opendir("/proc");
	const char *problem = NULL, *module = "";
	char text[300];

	if (!processes || fchdir(initramfs))
		return 1;
	for (char **word = argv; *word; word++)
		module = *word;
	argv[0] = "modprobe";
	/* A running command's root comes first, since it has the shares, /proc and /sys too. */
	for (pid_t pid; (pid = next_session(processes));) {
		/* The root is opened first, or the process could change it after the check. */
		int root = open(PATH("proc/%d/root", pid), O_PATH | O_CLOEXEC);

		if (!is_contained(pid))
			problem = run_in(root, initramfs, argv) ?: problem;
		close(root);
	}

	const char *last = run_in(open("newest", O_PATH | O_CLOEXEC), initramfs, argv);

	problem = problem ?: last;
	if (!problem)
		return 1;

	/* Any process can choose the name, as by asking for a type of file system. */
	int length = 0;

	while (length < NAME_SHOWN_BYTES && isgraph((unsigned char)module[length]))
		length++;
	snprintf(text, sizeof(text), "buddyvm: warning: the kernel cannot load %.*s: %s\n", length,
		 module, problem);
	write_file("dev/kmsg", text);
	rewinddir(processes);
	for (pid_t pid; (pid = next_session(processes));)
		if (!is_contained(pid))
			warn_once(pid, text);
	return 1;
}
