/* The kernel's modules, for commands and for the kernel's own requests. */
#include <sys/utsname.h>

#include "guest/agent/agent.h"

void modules_offer(const struct job *job)
{
	const char *directory = job->settings->modules;
	struct utsname kernel;

	if (job->root_is_new && directory && !uname(&kernel) && make_directory("/lib/modules"))
		(void)!symlink(directory, PATH("/lib/modules/%s", kernel.release));
}

/* The kernel starts its helper in the initramfs, which has neither modprobe nor modules. */
int modules_probe(char **argv)
{
	argv[0] = "modprobe";
	if (!chroot("/newest") && !chdir("/"))
		execv("/sbin/modprobe", argv);
	return 1;
}
