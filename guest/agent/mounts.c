/*
 * A command's mount namespace: its root, the guest's own file systems, and its shares.
 *
 * /dev, /sys and /run are shared mounts, so what a command mounts under them propagates to the
 * agent and to every other command. All else is private to the command.
 */
#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <sched.h>
#include <sys/mount.h>

#include "guest/agent/agent.h"

static const char *const propagating[] = { "/dev", "/sys", "/run" };

bool mounts_set_up(void)
{
	for (size_t i = 0; i < ARRAY_SIZE(propagating); i++)
		if (mount(NULL, propagating[i], NULL, MS_SHARED | MS_REC, NULL))
			return failed("cannot share %s among commands", propagating[i]);
	return true;
}

static bool propagates(const char *path)
{
	for (size_t i = 0; i < ARRAY_SIZE(propagating); i++)
		if (path_below(path, propagating[i]))
			return true;
	return false;
}

/*
 * Mounts on a place whose mount may be shared, without propagating. That mount leaves its peer
 * group meanwhile. Before Linux 5.15 it cannot rejoin, and stays private.
 */
static bool bind_unseen(const char *from, int target, char *place, unsigned long flags)
{
	int parent, peer;

	for (;; place = dirname(place)) {
		parent = open(place, O_PATH | O_CLOEXEC);
		peer = open_tree(parent, "", AT_EMPTY_PATH | OPEN_TREE_CLONE | OPEN_TREE_CLOEXEC);
		/* This fails until the place is the root of the mount. */
		if (!mount(NULL, FD_PATH(parent), NULL, MS_PRIVATE, NULL) || !place[1])
			break;
		close(parent);
		close(peer);
	}

	int code = mount(from, FD_PATH(target), NULL, flags, NULL) ? errno : 0;

	move_mount(peer, "", parent, "",
		   MOVE_MOUNT_SET_GROUP | MOVE_MOUNT_F_EMPTY_PATH | MOVE_MOUNT_T_EMPTY_PATH);
	close(parent);
	close(peer);
	errno = code;
	return !code;
}

bool mounts_bind(const char *from, const char *to, unsigned long flags)
{
	unsigned long how = MS_BIND | (flags & MS_REC), limits = flags & ~MS_REC;
	int target = open(to, O_PATH | O_CLOEXEC);
	char place[PATH_MAX] = "";

	/* Not ahead of open(): making a name that exists costs a request to the host. */
	if (target < 0 && errno == ENOENT && make_mount_point(to, from))
		target = open(to, O_PATH | O_CLOEXEC);
	if (target < 0)
		return false;

	bool ok = readlink(FD_PATH(target), place, sizeof(place) - 1) > 0 &&
		  (propagates(place) ? bind_unseen(from, target, place, how)
				     : !mount(from, FD_PATH(target), NULL, how, NULL)) &&
		  (!limits || !mount(NULL, to, NULL, MS_REMOUNT | MS_BIND | limits, NULL));

	close(target);
	return ok;
}

bool mounts_bind_share(const struct share *share)
{
	return mounts_bind(share->source + 1, share->at,
			   MS_REC | (share->message.read_only ? MS_RDONLY : 0)) ||
	       failed("cannot mount %.200s", share->at);
}

static bool bind_own(const char *path)
{
	return !mount(path + 1, path, NULL, MS_BIND | MS_REC, NULL) ||
	       (errno == ENOENT && make_directory(path) &&
		!mount(path + 1, path, NULL, MS_BIND | MS_REC, NULL)) ||
	       failed("cannot mount %s", path);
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

	/* No mount propagates to or from a container. Only a mount can be moved. */
	if (initramfs < 0 ||
	    (job->start.kind && mount(NULL, "/", NULL, MS_PRIVATE | MS_REC, NULL)) ||
	    (!root->message.read_only && mount(root->source, root->source, NULL, MS_BIND, NULL)) ||
	    chdir(root->source) || mount(".", "/", NULL, MS_MOVE, NULL) || chroot(".") ||
	    fchdir(initramfs))
		return failed("cannot enter the root");
	close(initramfs);
	return true;
}

static bool enter(const struct job *job, struct kept_list *kept, int errors)
{
	if (!mounts_enter_root(job) || !bind_own("/proc"))
		return false;
	for (size_t i = 0; i < ARRAY_SIZE(propagating); i++)
		if (!bind_own(propagating[i]))
			return false;
	resolver_set_up(job, errors);
	modules_offer(job, errors);
	for (unsigned i = 1; i < job->nr_shares; i++)
		if (!mounts_bind_share(&job->shares[i]))
			return false;
	return kept_list_mount(kept, job, errors) &&
	       (!chdir(job->directory) || failed("cannot change to %.200s", job->directory));
}

bool mounts_enter(const struct job *job, struct kept_list *kept, int errors)
{
	/* The list stays locked, so that it agrees with the new namespace's copy of the mounts. */
	bool ok = kept_list_open(kept, job, false) && enter(job, kept, errors);

	kept_list_close(kept);
	return ok;
}
