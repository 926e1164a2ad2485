#include "base/sandbox.h"

#include <linux/filter.h>
#include <linux/if_tun.h>
#include <linux/kvm.h>
#include <linux/seccomp.h>
#include <linux/userfaultfd.h>
#include <sched.h>
#include <seccomp.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/file.h"

#define MAX_INSTRUCTIONS 256
#define IOCTL_TYPE_MASK (_IOC_TYPEMASK << _IOC_TYPESHIFT)
#define PAGEMAP_SCAN_NUMBER _IO('f', 16)

/* Each role may also make the calls in the lists above its own. */

static const int vcpu_calls[] = {
	SYS_futex,       SYS_write,        SYS_poll,           SYS_clock_gettime,
	SYS_brk,         SYS_munmap,       SYS_madvise,        SYS_exit,
	SYS_exit_group,  SYS_rt_sigreturn, SYS_rt_sigprocmask, SYS_restart_syscall,
	SYS_sched_yield, SYS_gettid,       SYS_getpid,         SYS_tgkill,
};

static const int device_calls[] = {
	SYS_read,      SYS_pread64,         SYS_pwrite64,        SYS_fdatasync,     SYS_fallocate,
	SYS_fadvise64, SYS_getrandom,       SYS_mincore,         SYS_set_mempolicy, SYS_eventfd2,
	SYS_close,     SYS_clock_nanosleep, SYS_process_madvise, SYS_epoll_wait,
};

static const int control_calls[] = {
	SYS_ioctl,           SYS_openat,        SYS_newfstatat,   SYS_fstat,        SYS_statx,
	SYS_lseek,           SYS_fcntl,         SYS_flock,        SYS_unlink,       SYS_unlinkat,
	SYS_linkat,          SYS_access,        SYS_accept4,      SYS_sendto,       SYS_recvfrom,
	SYS_shutdown,        SYS_socketpair,    SYS_writev,       SYS_mremap,       SYS_userfaultfd,
	SYS_prctl,           SYS_seccomp,       SYS_rt_sigaction, SYS_gettimeofday, SYS_rseq,
	SYS_set_robust_list, SYS_getuid,        SYS_geteuid,      SYS_getgid,       SYS_getegid,
	SYS_getpgrp,         SYS_sysinfo,       SYS_ftruncate,    SYS_setsockopt,   SYS_getdents64,
	SYS_recvmsg,         SYS_epoll_create1, SYS_epoll_ctl,    SYS_rename,       SYS_fsync,
	SYS_getcwd,          SYS_readlink,
};

/* Compiled once, since a filter takes far longer to compile than to load. */
static struct {
	struct sock_filter code[MAX_INSTRUCTIONS];
	unsigned short length;
} filters[THREAD_VCPU + 1];

static int allow_all(scmp_filter_ctx rules, const int *calls, size_t count)
{
	int ret = 0;

	for (size_t i = 0; !ret && i < count; i++)
		ret = seccomp_rule_add(rules, SCMP_ACT_ALLOW, calls[i], 0);
	return ret;
}

static int allow_if(scmp_filter_ctx rules, int call, unsigned argument, uint64_t mask,
		    uint64_t value)
{
	return seccomp_rule_add(rules, SCMP_ACT_ALLOW, call, 1,
				SCMP_CMP(argument, SCMP_CMP_MASKED_EQ, mask, value));
}

static bool add_rules(scmp_filter_ctx rules, enum thread_role role)
{
	if (allow_all(rules, vcpu_calls, ARRAY_SIZE(vcpu_calls)) ||
	    allow_if(rules, SYS_mmap, 2, PROT_EXEC, 0) ||
	    allow_if(rules, SYS_mprotect, 2, PROT_EXEC, 0) ||
	    (role != THREAD_CONTROL && allow_if(rules, SYS_ioctl, 1, UINT32_MAX, KVM_SIGNAL_MSI)))
		return false;
	if (role == THREAD_VCPU)
		return !allow_if(rules, SYS_ioctl, 1, UINT32_MAX, KVM_RUN) &&
		       !allow_if(rules, SYS_ioctl, 1, UINT32_MAX, KVM_GET_REGS) &&
		       !allow_if(rules, SYS_ioctl, 1, UINT32_MAX, KVM_IOEVENTFD) &&
		       !allow_if(rules, SYS_ioctl, 1, UINT32_MAX, KVM_KVMCLOCK_CTRL);
	if (allow_all(rules, device_calls, ARRAY_SIZE(device_calls)))
		return false;
	if (role == THREAD_DEVICE)
		return !allow_if(rules, SYS_ioctl, 1, IOCTL_TYPE_MASK, UFFDIO << _IOC_TYPESHIFT) &&
		       !allow_if(rules, SYS_ioctl, 1, UINT32_MAX, TUNSETOFFLOAD) &&
		       !allow_if(rules, SYS_ioctl, 1, UINT16_MAX, PAGEMAP_SCAN_NUMBER);
	/* clone3 hides its flags from a filter. On ENOSYS the C library falls back to clone. */
	return !allow_all(rules, control_calls, ARRAY_SIZE(control_calls)) &&
	       !allow_if(rules, SYS_clone, 0, CLONE_THREAD, CLONE_THREAD);
}

static bool compile(enum thread_role role)
{
	scmp_filter_ctx rules = seccomp_init(role == THREAD_CONTROL ? SCMP_ACT_ERRNO(ENOSYS)
								    : SCMP_ACT_KILL_PROCESS);
	int fd = memfd_create("filter", MFD_CLOEXEC);
	bool exported =
		rules && fd >= 0 && add_rules(rules, role) && !seccomp_export_bpf(rules, fd);
	size_t size = exported ? lseek(fd, 0, SEEK_CUR) : 0;

	if (size <= sizeof(filters[role].code) && !read_at(fd, filters[role].code, size, 0))
		filters[role].length = size / sizeof(struct sock_filter);
	close_fd(fd);
	seccomp_release(rules);
	return filters[role].length;
}

static bool load(enum thread_role role, unsigned flags)
{
	struct sock_fprog program = { filters[role].length, filters[role].code };

	return !syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, flags, &program);
}

int sandbox_enable(struct error *error)
{
	if (!compile(THREAD_CONTROL) || !compile(THREAD_DEVICE) || !compile(THREAD_VCPU) ||
	    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) ||
	    !load(THREAD_CONTROL, SECCOMP_FILTER_FLAG_TSYNC))
		return fail(error, ENOTSUP,
			    "cannot install the seccomp filters; "
			    "use a kernel with CONFIG_SECCOMP_FILTER, or give --no-seccomp");
	return 0;
}

void sandbox_enter(enum thread_role role)
{
	if (role != THREAD_CONTROL && filters[role].length && !load(role, 0))
		abort();
}
