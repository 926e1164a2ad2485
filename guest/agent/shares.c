/*
 * Commands that ask for the same share use one server, so that they see the same inodes, with the
 * same locks and mappings. Each holds a shared lock on /shares/KEY; a lock on /shares guards
 * changes.
 */
#include <fcntl.h>
#include <sys/file.h>
#include <sys/mount.h>

#include "guest/agent/agent.h"

#define SHARE_PATH(share, rest) PATH("/shares/%lx" rest, (share)->message.key)
#define CHANGES_PATH(share, rest) PATH("/changes/%lx" rest, (share)->message.changes)

static int lock_shares(void)
{
	int fd = open("/shares", O_RDONLY | O_CLOEXEC);

	flock(fd, LOCK_EX);
	return fd;
}

static void release_server(const struct share *share)
{
	char server[32] = "";

	/* Removing a mount point also takes the mount out of other commands' namespaces. */
	umount2(SHARE_PATH(share, "/root"), MNT_DETACH);
	rmdir(SHARE_PATH(share, "/root"));
	if (readlink(SHARE_PATH(share, "/server"), server, sizeof(server) - 1) > 0)
		rmdir(server);
	unlink(SHARE_PATH(share, "/server"));
}

static bool mount_overlay(struct job *job, const struct share *root)
{
	unsigned long key = root->message.changes;
	char options[256];

	job->root_is_new = access(CHANGES_PATH(root, ""), F_OK);
	snprintf(options, sizeof(options),
		 "lowerdir=/host/%u,upperdir=/changes/%lx/upper,workdir=/changes/%lx/work,"
		 "redirect_dir=on,index=off,xino=off",
		 root->message.server, key, key);
	if (!make_directory(CHANGES_PATH(root, "/upper")) ||
	    !make_directory(CHANGES_PATH(root, "/work")) ||
	    !make_directory(SHARE_PATH(root, "/root")) ||
	    mount("overlay", SHARE_PATH(root, "/root"), "overlay", 0, options))
		return failed("cannot mount the root");
	return true;
}

static bool acquire(struct job *job, struct share *share)
{
	make_directory(SHARE_PATH(share, ""));
	share->lock_fd = open(SHARE_PATH(share, ""), O_RDONLY | O_CLOEXEC);

	bool is_first = !flock(share->lock_fd, LOCK_EX | LOCK_NB);

	if (flock(share->lock_fd, LOCK_SH))
		return failed("cannot keep track of %s", share->at);
	/* Remounting drops the cached names, so the new command sees the host as it is now. */
	if (!is_first && share == job->shares) {
		mount(NULL, SHARE_PATH(share, "/root"), NULL, MS_REMOUNT, NULL);
		mount(NULL, "/host", NULL, MS_REMOUNT, NULL);
	}
	if (!is_first)
		return true;
	release_server(share); /* what a supervisor that was killed has left */
	if (symlink(PATH("/host/%u", share->message.server), SHARE_PATH(share, "/server")))
		return failed("cannot keep track of %s", share->at);
	return share != job->shares || !share->message.read_only || mount_overlay(job, share);
}

bool shares_acquire(struct job *job)
{
	int lock = lock_shares();
	bool ok = true;

	for (unsigned i = 0; ok && i < job->nr_shares; i++) {
		struct share *share = &job->shares[i];

		ok = acquire(job, share);
		share->source = i || !share->message.read_only
					? realpath(SHARE_PATH(share, "/server"), NULL)
					: must(strdup(SHARE_PATH(share, "/root")));
		ok = ok && (share->source || failed("cannot reach %.200s", share->at));
	}
	if (ok && !job->start.kind && !symlink(SHARE_PATH(job->shares, "/root"), "/next"))
		rename("/next", "/newest");
	close(lock);
	return ok;
}

void shares_release(struct job *job)
{
	int lock = lock_shares();

	for (struct share *share = job->shares; share < job->shares + job->nr_shares; share++) {
		if (!flock(share->lock_fd, LOCK_EX | LOCK_NB))
			release_server(share);
		close(share->lock_fd);
		share->lock_fd = -1;
	}
	close(lock);
}
