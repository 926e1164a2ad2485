/* Who a container's process is, and what it may do. */
#include <errno.h>
#include <fcntl.h>
#include <grp.h>
#include <linux/capability.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <pwd.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include "guest/agent/agent.h"

/* The image's /etc/passwd may be anything, even a FIFO. */
static void set_home(uid_t uid)
{
	int fd = getenv("HOME") ? -1 : open("/etc/passwd", O_RDONLY | O_NONBLOCK | O_CLOEXEC);
	struct stat status;
	FILE *users = fstat(fd, &status) || !S_ISREG(status.st_mode) ? NULL : fdopen(fd, "r");
	const struct passwd *user = NULL;

	while (users && (user = fgetpwent(users)) && user->pw_uid != uid)
		;
	setenv("HOME", user ? user->pw_dir : "/", false);
	if (users)
		fclose(users);
}

static bool set_capabilities(const struct capabilities *sets)
{
	struct __user_cap_header_struct header = { _LINUX_CAPABILITY_VERSION_3, 0 };
	struct __user_cap_data_struct halves[] = {
		{ sets->effective, sets->permitted, sets->inheritable },
		{ sets->effective >> 32, sets->permitted >> 32, sets->inheritable >> 32 },
	};

	if (syscall(SYS_capset, &header, halves))
		return false;
	/* Engines ask for some that Linux cannot give, since they are not inheritable. */
	for (int i = 0; i < 64; i++)
		if (sets->ambient >> i & 1)
			prctl(PR_CAP_AMBIENT, PR_CAP_AMBIENT_RAISE, i, 0, 0);
	return true;
}

bool identity_assume(const struct job_step *step)
{
	const struct capabilities *sets = (void *)step->data;
	const gid_t *groups = (void *)(sets + 1);
	uid_t uid = step->head.values[0];
	gid_t gid = step->head.values[1];

	set_home(uid);
	for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
		(void)!fchown(fd, uid, -1);
	/* Linux answers EINVAL for those that it does not have. */
	for (int i = 0; i < 64; i++)
		if (!(sets->bounding >> i & 1) && prctl(PR_CAPBSET_DROP, i) &&
		    (errno != EINVAL || i <= CAP_AUDIT_READ))
			return failed("cannot drop capability %d", i);
	if (prctl(PR_SET_KEEPCAPS, 1) ||
	    setgroups((step->size - sizeof(*sets)) / sizeof(*groups), groups) || setgid(gid) ||
	    setuid(uid) || !set_capabilities(sets) ||
	    (step->head.values[2] && prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)))
		return failed("cannot become user %u with its capabilities", uid);
	return true;
}

bool identity_filter(const struct job_step *step)
{
	struct sock_fprog program = { step->size / sizeof(struct sock_filter), (void *)step->data };

	return !syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, 0, &program) ||
	       failed("cannot load the seccomp filter");
}
