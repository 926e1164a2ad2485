/*
 * Runs a command as if userfaultfd were forbidden ("permission"), another hypervisor had the CPU
 * ("busy-kvm"), namespaces were forbidden ("no-namespaces"), or the kernel lacked UFFDIO_MOVE.
 */
#include <errno.h>
#include <linux/kvm.h>
#include <linux/userfaultfd.h>
#include <seccomp.h>
#include <stdint.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

static int refuse_ioctl(scmp_filter_ctx rules, uint32_t request, int code)
{
	return seccomp_rule_add(rules, SCMP_ACT_ERRNO(code), SCMP_SYS(ioctl), 1,
				SCMP_A1(SCMP_CMP_MASKED_EQ, UINT32_MAX, request));
}

int main(int argc, char **argv)
{
	scmp_filter_ctx rules = seccomp_init(SCMP_ACT_ALLOW);
	int ret;

	if (argc < 3)
		return 2;
	if (!strcmp(argv[1], "permission"))
		ret = refuse_ioctl(rules, USERFAULTFD_IOC_NEW, EPERM) ||
		      seccomp_rule_add(rules, SCMP_ACT_ERRNO(EPERM), SCMP_SYS(userfaultfd), 0);
	else if (!strcmp(argv[1], "busy-kvm"))
		ret = refuse_ioctl(rules, KVM_CREATE_VM, EBUSY);
	else if (!strcmp(argv[1], "no-namespaces"))
		ret = seccomp_rule_add(rules, SCMP_ACT_ERRNO(EPERM), SCMP_SYS(unshare), 0);
	else
		ret = refuse_ioctl(rules, UFFDIO_API, EINVAL);
	if (!ret && !seccomp_load(rules))
		execv(argv[2], argv + 2);
	return 125;
}
