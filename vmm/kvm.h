/* The host's KVM, and the CPU that it lets us show to guests. */
#ifndef VMM_KVM_H
#define VMM_KVM_H

#include <linux/kvm.h>

#include "mm/base/error.h"
#include "mm/base/util.h"

#define KVM_MAX_CPUID_LEAVES 256

struct kvm {
	int fd;
	size_t run_bytes;
	struct kvm_cpuid2 *cpuid;
	unsigned address_bits;
};

/* These two fail with a message that says how to mend the host. */
int kvm_open(struct kvm *kvm, struct error *error);
int kvm_check_runs_linux(struct error *error);
void kvm_close(struct kvm *kvm);
int kvm_create_vm(const struct kvm *kvm, int *vm_fd, struct error *error);

/* Each vCPU is a package of its own, so that any of them can be on any NUMA node. */
int kvm_set_cpuid(const struct kvm *kvm, int vcpu_fd, unsigned cpu);

#endif
