/* The host's KVM. */
#ifndef VMM_MACHINE_KVM_H
#define VMM_MACHINE_KVM_H

#include <linux/kvm.h>

#include "base/error.h"
#include "base/util.h"

struct kvm {
	int fd;
	size_t run_bytes;
	struct kvm_cpuid2 *cpuid; /* what it supports */
	unsigned address_bits;
};

/* These two fail with a message that says how to mend the host. */
int kvm_open(struct kvm *kvm, struct error *error);
int kvm_check_runs_linux(struct error *error);
void kvm_close(struct kvm *kvm);
int kvm_create_vm(const struct kvm *kvm, int *vm_fd, struct error *error);

#endif
