#include "vmm/kvm.h"

#include <cpuid.h>
#include <fcntl.h>
#include <sys/ioctl.h>

#include "mm/base/thread.h"

#define LEAF_FEATURES 0x1
#define LEAF_CACHES 0x4
#define LEAF_TOPOLOGY 0xb
#define LEAF_TOPOLOGY_V2 0x1f
#define LEAF_AMD_FEATURES 0x80000001
#define LEAF_SIZES 0x80000008
#define LEAF_AMD_CACHES 0x8000001d

#define ECX_VMX BIT(5)
#define ECX_TSC_DEADLINE BIT(24)
#define ECX_HYPERVISOR BIT(31)
#define EDX_MANY_THREADS BIT(28)
#define AMD_ECX_MANY_CORES BIT(1)
#define AMD_ECX_SVM BIT(2)
#define AMD_ECX_TOPOLOGY BIT(22)
#define CACHE_SHARING_SHIFT 14
#define CPUID_BYTES                                                                                \
	(sizeof(struct kvm_cpuid2) + KVM_MAX_CPUID_LEAVES * sizeof(struct kvm_cpuid_entry2))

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

/* The same for every vCPU. A guest that ran guests of its own could pin pages, so it may not. */
static void adjust_leaf(struct kvm *kvm, struct kvm_cpuid_entry2 *leaf)
{
	switch (leaf->function) {
	case LEAF_FEATURES:
		leaf->ecx = (leaf->ecx & ~ECX_VMX) | ECX_HYPERVISOR;
		leaf->edx &= ~EDX_MANY_THREADS;
		if (ioctl(kvm->fd, KVM_CHECK_EXTENSION, KVM_CAP_TSC_DEADLINE_TIMER) > 0)
			leaf->ecx |= ECX_TSC_DEADLINE;
		break;
	case LEAF_CACHES:
	case LEAF_AMD_CACHES:
		leaf->eax &= BIT(CACHE_SHARING_SHIFT) - 1;
		break;
	case LEAF_AMD_FEATURES:
		leaf->ecx &= ~(AMD_ECX_MANY_CORES | AMD_ECX_SVM | AMD_ECX_TOPOLOGY);
		break;
	case LEAF_SIZES:
		kvm->address_bits = leaf->eax & 0xff;
		leaf->ecx = 0;
		break;
	}
}

int kvm_open(struct kvm *kvm, struct error *error)
{
	int ret = open_device(kvm, error);

	kvm->cpuid = zalloc(CPUID_BYTES);
	kvm->cpuid->nent = KVM_MAX_CPUID_LEAVES;
	if (!ret && ioctl(kvm->fd, KVM_GET_SUPPORTED_CPUID, kvm->cpuid))
		ret = fail_errno(error, "KVM_GET_SUPPORTED_CPUID");
	if (ret) {
		kvm_close(kvm);
		return ret;
	}
	kvm->run_bytes = ioctl(kvm->fd, KVM_GET_VCPU_MMAP_SIZE, 0);
	kvm->address_bits = 36; /* unless LEAF_SIZES says otherwise */
	for (unsigned i = 0; i < kvm->cpuid->nent; i++)
		adjust_leaf(kvm, &kvm->cpuid->entries[i]);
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
	unsigned eax, ebx, ecx, edx;

	if ((__get_cpuid(LEAF_FEATURES, &eax, &ebx, &ecx, &edx) && (ecx & ECX_VMX)) ||
	    (__get_cpuid(LEAF_AMD_FEATURES, &eax, &ebx, &ecx, &edx) && (ecx & AMD_ECX_SVM)))
		return 0;
	return fail(error, ENOTSUP,
		    "this KVM is software virtualisation (the CPU has neither vmx nor svm) "
		    "and cannot run stock Linux; "
		    "enable nested virtualisation, or run the command under tools/nested");
}

int kvm_set_cpuid(const struct kvm *kvm, int vcpu_fd, unsigned cpu)
{
	struct kvm_cpuid2 *cpuid = memcpy(zalloc(CPUID_BYTES), kvm->cpuid, CPUID_BYTES);

	for (unsigned i = 0; i < cpuid->nent; i++) {
		struct kvm_cpuid_entry2 *leaf = &cpuid->entries[i];

		/* Its APIC ID, and that its package has one CPU. */
		if (leaf->function == LEAF_FEATURES)
			leaf->ebx = cpu << 24 | 1 << 16 | (leaf->ebx & 0xffff);
		if (leaf->function == LEAF_TOPOLOGY || leaf->function == LEAF_TOPOLOGY_V2)
			leaf->edx = cpu;
	}

	int ret = ioctl(vcpu_fd, KVM_SET_CPUID2, cpuid) ? negative_errno() : 0;

	free(cpuid);
	return ret;
}
