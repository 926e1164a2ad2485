/* `doctor`: the checks that a launch makes, each with its verdict. */
#include <fcntl.h>
#include <unistd.h>

#include "base/sandbox.h"
#include "mm/mm.h"
#include "vmm/cli/cli.h"
#include "vmm/machine/kvm.h"

static int check_kvm(struct error *error)
{
	struct kvm kvm;
	int vm_fd = -1, ret = kvm_open(&kvm, error);

	if (!ret)
		ret = kvm_create_vm(&kvm, &vm_fd, error);
	close_fd(vm_fd);
	kvm_close(&kvm);
	return ret;
}

static int check_linux(struct error *error)
{
	return check_kvm(error) ? fail(error, ENOTSUP, "they need KVM")
				: kvm_check_runs_linux(error);
}

static int check_userfaultfd(struct error *error)
{
	return host_check_backing(BACKING_COPY, error);
}

static int check_move(struct error *error)
{
	if (check_userfaultfd(error))
		return fail(error, ENOTSUP, "it needs userfaultfd");

	int ret = host_check_backing(BACKING_MOVE, error);

	if (ret)
		error_prefix(error, "copy, with which faults and migration are slower");
	return ret;
}

static int check_memory(struct error *error)
{
	struct host_memory host = host_memory();

	if (host.limit_bytes < host.total_bytes)
		return fail(error, ENOMEM, "%s allows %s of the host's %s; keep pools below that",
			    host.limited_by.text, SIZE_TEXT(host.limit_bytes),
			    SIZE_TEXT(host.total_bytes));
	return 0;
}

static int check_tap(struct error *error)
{
	int fd = open("/dev/net/tun", O_RDWR | O_CLOEXEC);

	if (fd < 0)
		return fail_errno(
			error,
			"--net cannot work (as root, 'modprobe tun; chmod 666 /dev/net/tun')");
	close(fd);
	return 0;
}

int cli_doctor(int argc, const char *const *argv, struct error *error)
{
	static const struct {
		const char *name, *good;
		int (*run)(struct error *error);
		bool essential;
	} checks[] = {
		{ "KVM", "/dev/kvm creates virtual machines", check_kvm, true },
		{ "userfaultfd", "permitted, and has write protection", check_userfaultfd, true },
		{ "backing", "move: this kernel has UFFDIO_MOVE", check_move, false },
		{ "Linux guests", "the CPU has hardware virtualisation", check_linux, false },
		{ "memory", "no control group that is visible here limits it", check_memory,
		  false },
		{ "huge pages", "transparent huge pages are available", host_check_huge_pages,
		  false },
		{ "network", "/dev/net/tun is usable", check_tap, false },
		{ "seccomp", "system-call filters work", sandbox_enable, false },
	};
	int ret = 0;

	(void)argc, (void)argv;
	for (size_t i = 0; i < ARRAY_SIZE(checks); i++) {
		struct error problem;
		bool passed = !checks[i].run(&problem);

		printf("%-13s %-8s %s\n", checks[i].name,
		       passed ? "ok" : (checks[i].essential ? "MISSING" : "limited"),
		       passed ? checks[i].good : problem.text);
		if (!passed && checks[i].essential)
			ret = fail(error, ENOTSUP,
				   "this host cannot run guests until what is MISSING is mended");
	}
	return ret;
}
