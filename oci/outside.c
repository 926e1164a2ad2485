#include "oci/outside.h"

#include <fcntl.h>
#include <sched.h>
#include <sys/mount.h>

#include "base/thread.h"

int outside_hide_files(struct outside *outside, struct error *error)
{
	int own = open("/proc/self/ns/mnt", O_RDONLY | O_CLOEXEC);

	if (unshare(CLONE_NEWNS)) {
		close_fd(own);
		/* Then neither may the engine enter one. */
		return errno == EPERM ? 0 : fail_errno(error, "cannot make a mount namespace");
	}
	outside->mounts = own;
	/* setns() leads to the topmost mount, while our own root stays the one below. */
	if (mount(NULL, "/", NULL, MS_REC | MS_SLAVE, NULL) ||
	    mount("buddyvm", "/", "tmpfs", MS_RDONLY, NULL))
		return fail_errno(error, "cannot hide the host's files from the engine");
	return 0;
}

bool outside_return(const struct outside *outside)
{
	return (outside->network < 0 || !setns(outside->network, CLONE_NEWNET)) &&
	       (outside->mounts < 0 || !setns(outside->mounts, CLONE_NEWNS));
}
