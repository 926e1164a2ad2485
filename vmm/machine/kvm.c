#include "vmm/machine/kvm.h"

#include <fcntl.h>
#include <sys/ioctl.h>

#include "base/thread.h"
#include "vmm/machine/cpuid.h"

static int open_device(struct kvm *kvm, struct error *error)
{
	static const int needed[] = { KVM_CAP_IRQCHIP, KVM_CAP_IRQFD, KVM_CAP_IOEVENTFD,
				      KVM_CAP_IMMEDIATE_EXIT };

	kvm->fd = open("/dev/kvm", O_RDWR | O_CLOEXEC);
	if (kvm->fd < 0 && (errno == EACCES || errno == EPERM))
		return fail(error, EACCES,
			    "no permission to use /dev/kvm; "
			    "as root, run 'adduser USER kvm', then log in again");
	if (kvm->fd < 0)
		return fail_errno(error,
				  "cannot open /dev/kvm (enable virtualisation in the firmware and "
				  "'modprobe kvm_intel' or kvm_amd, or use tools/nested)");

	bool usable = ioctl(kvm->fd, KVM_GET_API_VERSION, 0) == KVM_API_VERSION;

	for (size_t i = 0; i < ARRAY_SIZE(needed); i++)
		usable &= ioctl(kvm->fd, KVM_CHECK_EXTENSION, needed[i]) > 0;
	if (!usable)
		return fail(error, ENOTSUP,
			    "/dev/kvm is not a usable KVM; "
			    "load kvm_intel or kvm_amd, or use tools/nested");
	return 0;
}

int kvm_open(struct kvm *kvm, struct error *error)
{
	int ret = open_device(kvm, error);

	kvm->cpuid = cpuid_create();
	kvm->cpuid->nent = CPUID_MAX_LEAVES;
	if (!ret && ioctl(kvm->fd, KVM_GET_SUPPORTED_CPUID, kvm->cpuid))
		ret = fail_errno(error, "KVM_GET_SUPPORTED_CPUID");
	if (ret) {
		kvm_close(kvm);
		return ret;
	}
	kvm->run_bytes = ioctl(kvm->fd, KVM_GET_VCPU_MMAP_SIZE, 0);
	kvm->address_bits = cpuid_address_bits(kvm->cpuid);
	if (ioctl(kvm->fd, KVM_CHECK_EXTENSION, KVM_CAP_TSC_DEADLINE_TIMER) > 0)
		cpuid_add_tsc_deadline(kvm->cpuid);
	return 0;
}

void kvm_close(struct kvm *kvm)
{
	close_fd(kvm->fd);
	free(kvm->cpuid);
	*kvm = (struct kvm){ .fd = -1 };
}

int kvm_create_vm(const struct kvm *kvm, int *vm_fd, struct error *error)
{
	do
		*vm_fd = ioctl(kvm->fd, KVM_CREATE_VM, 0);
	while (*vm_fd < 0 && errno == EINTR);
	if (*vm_fd < 0)
		return fail_errno(error, "KVM cannot create a virtual machine%s",
				  errno == EBUSY ? " (stop other hypervisors, such as VirtualBox)"
						 : "");
	return 0;
}

int kvm_check_runs_linux(struct error *error)
{
	if (cpuid_host_virtualises())
		return 0;
	return fail(error, ENOTSUP,
		    "this KVM is software virtualisation (the CPU has neither vmx nor svm) "
		    "and cannot run stock Linux; "
		    "enable nested virtualisation, or run the command under tools/nested");
}
