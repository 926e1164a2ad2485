#include "vmm/oci/host_namespaces.h"

#include <fcntl.h>
#include <sched.h>
#include <sys/mount.h>

#include "base/thread.h"

int host_namespaces_hide_files(struct host_namespaces *host, struct error *error)
{
	int own = open("/proc/self/ns/mnt", O_RDONLY | O_CLOEXEC);

	if (unshare(CLONE_NEWNS)) {
		close_fd(own);
		/*
		 * Without the right to make a mount namespace, the engine cannot enter ours either.
		 */
		return errno == EPERM ? 0 : fail_errno(error, "cannot make a mount namespace");
	}
	host->mounts = own;
	/* setns() leads to the topmost mount, while our own root stays the one below. */
	if (mount(NULL, "/", NULL, MS_REC | MS_SLAVE, NULL) ||
	    mount("buddyvm", "/", "tmpfs", MS_RDONLY, NULL))
		return fail_errno(error, "cannot hide the host's files from the engine");
	return 0;
}

bool host_namespaces_enter(const struct host_namespaces *host)
{
	return (host->network < 0 || !setns(host->network, CLONE_NEWNET)) &&
	       (host->mounts < 0 || !setns(host->mounts, CLONE_NEWNS));
}
