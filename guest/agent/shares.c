/*
 * Commands that ask for the same share use one server, so that they see the same inodes, with the
 * same locks and mappings. Each holds a shared lock on /shares/KEY; a lock on /shares guards
 * changes.
 */
#include <fcntl.h>
#include <sched.h>
#include <sys/file.h>
#include <sys/mount.h>
#include <sys/utsname.h>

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

	for (unsigned i = 0; ok && i < job->nr_shares; i++)
		ok = acquire(job, &job->shares[i]);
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

static bool bind(const char *from, const char *to, bool read_only)
{
	if (!make_directory(to) || mount(from, to, NULL, MS_BIND | MS_REC, NULL) ||
	    (read_only && mount(NULL, to, NULL, MS_REMOUNT | MS_BIND | MS_RDONLY, NULL)))
		return failed("cannot mount %.200s", to);
	return true;
}

/* Gives a new root its resolv.conf and the kernel's modules. Failures are ignored. */
static void set_up_root(const struct settings *settings)
{
	struct utsname kernel;

	if (settings->dns_network) {
		make_directory("/etc");
		unlink("/etc/resolv.conf");
		write_file("/etc/resolv.conf",
			   PATH("nameserver 10.0.%u.%u\n", settings->dns_network, USER_NET_DNS));
	}
	if (settings->modules && !uname(&kernel) && make_directory("/lib/modules"))
		(void)!symlink(settings->modules, PATH("/lib/modules/%s", kernel.release));
}

struct path shares_find(const struct job *job, const char *at)
{
	struct path server = { "" };

	for (const struct share *share = job->shares; share < job->shares + job->nr_shares; share++)
		if (!strcmp(share->at, at))
			(void)!readlink(SHARE_PATH(share, "/server") + 1, server.text,
					sizeof(server.text) - 1);
	return format_path("%s", server.text + !!*server.text);
}

bool shares_enter_root(const struct job *job)
{
	const struct share *root = job->shares;
	struct path path = root->message.read_only ? format_path("%s", SHARE_PATH(root, "/root"))
						   : format_path("/host/%u", root->message.server);
	int initramfs = unshare(CLONE_NEWNS) ? -1 : open("/", O_PATH | O_CLOEXEC);

	/* Only a mount can be moved. */
	if (initramfs < 0 ||
	    (!root->message.read_only && mount(path.text, path.text, NULL, MS_BIND, NULL)) ||
	    chdir(path.text) || mount(".", "/", NULL, MS_MOVE, NULL) || chroot(".") ||
	    fchdir(initramfs))
		return failed("cannot enter the root");
	close(initramfs);
	return true;
}

bool shares_enter(const struct job *job)
{
	static const char *const own[] = { "/dev", "/proc", "/sys", "/run" };

	if (!shares_enter_root(job))
		return false;
	for (size_t i = 0; i < ARRAY_SIZE(own); i++)
		if (!bind(own[i] + 1, own[i], false))
			return false;
	if (job->root_is_new)
		set_up_root(job->settings);
	for (const struct share *share = job->shares + 1; share < job->shares + job->nr_shares;
	     share++)
		if (!bind(shares_find(job, share->at).text, share->at, share->message.read_only))
			return false;
	return !chdir(job->directory) || failed("cannot change to %.200s", job->directory);
}
