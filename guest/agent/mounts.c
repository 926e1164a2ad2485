/* A command's mount namespace: its root, the guest's own file systems, and its shares. */
#include <fcntl.h>
#include <sched.h>
#include <sys/mount.h>

#include "guest/agent/agent.h"

static bool bind(const char *from, const char *to, bool read_only)
{
	if (!make_directory(to) || mount(from, to, NULL, MS_BIND | MS_REC, NULL) ||
	    (read_only && mount(NULL, to, NULL, MS_REMOUNT | MS_BIND | MS_RDONLY, NULL)))
		return failed("cannot mount %.200s", to);
	return true;
}

const char *mounts_find_share(const struct job *job, const char *at)
{
	for (const struct share *share = job->shares; share < job->shares + job->nr_shares; share++)
		if (!strcmp(share->at, at))
			return share->source + 1;
	return "";
}

bool mounts_enter_root(const struct job *job)
{
	const struct share *root = job->shares;
	int initramfs = unshare(CLONE_NEWNS) ? -1 : open("/", O_PATH | O_CLOEXEC);

	/* Only a mount can be moved. */
	if (initramfs < 0 ||
	    (!root->message.read_only && mount(root->source, root->source, NULL, MS_BIND, NULL)) ||
	    chdir(root->source) || mount(".", "/", NULL, MS_MOVE, NULL) || chroot(".") ||
	    fchdir(initramfs))
		return failed("cannot enter the root");
	close(initramfs);
	return true;
}

bool mounts_enter(const struct job *job)
{
	static const char *const own[] = { "/dev", "/proc", "/sys", "/run" };

	if (!mounts_enter_root(job))
		return false;
	for (size_t i = 0; i < ARRAY_SIZE(own); i++)
		if (!bind(own[i] + 1, own[i], false))
			return false;
	resolver_set_up(job);
	modules_offer(job);
	for (const struct share *share = job->shares + 1; share < job->shares + job->nr_shares;
	     share++)
		if (!bind(share->source + 1, share->at, share->message.read_only))
			return false;
	return !chdir(job->directory) || failed("cannot change to %.200s", job->directory);
}
