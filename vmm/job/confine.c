#include "vmm/job/confine.h"

#include <fcntl.h>
#include <linux/capability.h>
#include <linux/landlock.h>
#include <sched.h>
#include <seccomp.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/thread.h"

#define OWN_FILES "/proc/self/fd"
/* What a file server needs to act as the guest's root does. */
#define OWNER_CAPABILITIES                                                                         \
	(BIT(CAP_CHOWN) | BIT(CAP_DAC_OVERRIDE) | BIT(CAP_FOWNER) | BIT(CAP_FSETID))

#define ACCESS_READ (LANDLOCK_ACCESS_FS_READ_FILE | LANDLOCK_ACCESS_FS_READ_DIR)
#define ACCESS_NEVER                                                                               \
	(LANDLOCK_ACCESS_FS_EXECUTE | LANDLOCK_ACCESS_FS_MAKE_CHAR | LANDLOCK_ACCESS_FS_MAKE_BLOCK)
#define ACCESS_ALL ((LANDLOCK_ACCESS_FS_REFER << 1) - 1)

static bool write_text(const char *path, const char *text)
{
	int fd = open(path, O_WRONLY | O_CLOEXEC);
	bool written = fd >= 0 && write(fd, text, strlen(text)) >= 0;

	close_fd(fd);
	return written;
}

/* An ordinary user needs this to make a mount namespace. */
static bool enter_user_namespace(void)
{
	char users[32], groups[32];

	snprintf(users, sizeof(users), "0 %u 1", geteuid());
	snprintf(groups, sizeof(groups), "0 %u 1", getegid());
	return !geteuid() ||
	       (!unshare(CLONE_NEWUSER) && write_text("/proc/self/setgroups", "deny") &&
		write_text("/proc/self/uid_map", users) &&
		write_text("/proc/self/gid_map", groups));
}

static int landlock(const char *path, uint64_t access, struct error *error)
{
	const struct landlock_ruleset_attr handled = { .handled_access_fs = ACCESS_ALL };
	struct landlock_path_beneath_attr rule = { access, open(path, O_PATH | O_CLOEXEC) };
	int rules = (int)syscall(SYS_landlock_create_ruleset, &handled, sizeof(handled), 0),
	    ret = 0;

	if (rules < 0 || prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) ||
	    (rule.parent_fd >= 0 &&
	     syscall(SYS_landlock_add_rule, rules, LANDLOCK_RULE_PATH_BENEATH, &rule, 0)) ||
	    syscall(SYS_landlock_restrict_self, rules, 0))
		ret = fail(error, ENOTSUP,
			   "cannot confine a helper process, since this host has neither user "
			   "namespaces nor Landlock; allow one of them");
	close_fd(rules);
	close_fd(rule.parent_fd);
	return ret;
}

/* CAP_FSETID is at most permitted, and not in effect. */
static int keep_capabilities(uint32_t kept, struct error *error)
{
	struct __user_cap_header_struct header = { _LINUX_CAPABILITY_VERSION_3, 0 };
	struct __user_cap_data_struct sets[2];

	if (syscall(SYS_capget, &header, sets))
		return fail_errno(error, "capget");
	sets[0] = (struct __user_cap_data_struct){ sets[0].effective & kept & ~BIT(CAP_FSETID),
						   sets[0].permitted & kept, 0 };
	sets[1] = (struct __user_cap_data_struct){ 0 };
	return syscall(SYS_capset, &header, sets) ? fail_errno(error, "capset") : 0;
}

static int confine_by_landlock(const struct tree *tree, int *top, struct error *error)
{
	*top = open(tree->path, O_PATH | O_DIRECTORY);
	if ((*top < 0 && errno == ENOTDIR) || (tree->flags & TREE_FLAT))
		return fail(error, ENOTSUP, "cannot share %s without a mount namespace",
			    tree->path);
	if (*top < 0 || chdir(OWN_FILES))
		return fail_errno(error, "cannot share %s", tree->path);
	return landlock(tree->path,
			tree->flags & TREE_READ_ONLY ? ACCESS_READ : ACCESS_ALL & ~ACCESS_NEVER,
			error);
}

int confine_to_share(struct tree *tree, int *top, struct error *error)
{
	int own_files = -1;

	tree->file = file_identify(tree->path);
	tree->mounter = -1;

	int ret = enter_user_namespace() ? tree_start(tree, top, &own_files, error) : -ENOTSUP;

	/* The descriptor own_files must stay open, or its mount would go. */
	if (ret == -ENOTSUP)
		ret = confine_by_landlock(tree, top, error);
	else if (!ret && (fchdir(own_files) || chroot(".")))
		ret = fail_errno(error, "cannot confine the file server to %s", tree->path);
	return ret ? ret : keep_capabilities(OWNER_CAPABILITIES, error);
}

/*
 * The root becomes a directory of /proc, in which nothing can be made and no link leads out. A
 * mount namespace would keep the host's file systems busy.
 */
int confine_to_no_files(struct error *error)
{
	static const char root[] = "/proc/self/fdinfo";
	bool has_root = !chroot(root) || (!unshare(CLONE_NEWUSER) && !chroot(root));

	if (chdir("/"))
		return fail_errno(error, "cannot confine the user network");

	int ret = has_root ? 0 : landlock("", 0, error);

	return ret ? ret : keep_capabilities(0, error);
}

static int allow_if(scmp_filter_ctx rules, int call, unsigned argument, uint64_t mask,
		    uint64_t value)
{
	return seccomp_rule_add(rules, SCMP_ACT_ALLOW, call, 1,
				SCMP_CMP(argument, SCMP_CMP_MASKED_EQ, mask, value));
}

static int allow(scmp_filter_ctx rules, int call, bool read_only)
{
	switch (call) {
	case SYS_openat: /* Landlock lets a file that may be read be truncated too */
		return allow_if(rules, call, 2, read_only ? O_TRUNC : 0, 0);
	case SYS_mmap:
		return allow_if(rules, call, 2, PROT_EXEC, 0);
	case SYS_socket:
		return allow_if(rules, call, 0, UINT32_MAX, AF_INET);
	case SYS_fcntl: /* not F_SETOWN, with which it could send signals */
		return allow_if(rules, call, 1, UINT32_MAX & ~7u, 0);
	case SYS_ioctl:
		return allow_if(rules, call, 1, UINT32_MAX, FIONREAD);
	case SYS_mknodat:
		return allow_if(rules, call, 2, S_IFMT, S_IFIFO) ||
		       allow_if(rules, call, 2, S_IFMT, S_IFSOCK) ||
		       allow_if(rules, call, 2, S_IFMT, S_IFREG);
	default:
		return seccomp_rule_add(rules, SCMP_ACT_ALLOW, call, 0);
	}
}

int confine_calls(const int *calls, size_t count, bool read_only, struct error *error)
{
	static const int common[] = {
		SYS_read,          SYS_write,           SYS_writev, SYS_close,
		SYS_poll,          SYS_openat,          SYS_fstat,  SYS_brk,
		SYS_mmap,          SYS_munmap,          SYS_futex,  SYS_newfstatat,
		SYS_madvise,       SYS_mremap,          SYS_lseek,  SYS_exit_group,
		SYS_clock_gettime, SYS_restart_syscall,
	};
	scmp_filter_ctx rules = seccomp_init(SCMP_ACT_ERRNO(ENOSYS));
	int ret = !rules;

	for (size_t i = 0; !ret && i < ARRAY_SIZE(common) + count; i++)
		ret = allow(rules, i < count ? calls[i] : common[i - count], read_only);
	if (ret || seccomp_load(rules))
		ret = fail(
			error, ENOTSUP,
			"cannot confine a helper process; use a kernel with CONFIG_SECCOMP_FILTER");
	seccomp_release(rules);
	return ret;
}
