/* The CPU that a guest sees: the host's, less what it cannot use, with a socket for each node. */
#ifndef VMM_MACHINE_CPUID_H
#define VMM_MACHINE_CPUID_H

#include <linux/kvm.h>

#include "vmm/machine/config.h"

#define CPUID_MAX_LEAVES 256

/* An APIC ID is a socket's number above core_bits, and a core's below. */
struct cpu_topology {
	unsigned core_bits;
	uint8_t apic_id[VM_MAX_CPUS];
	uint8_t nr_siblings[VM_MAX_CPUS]; /* in its socket, itself included */
};

struct cpu_topology cpu_topology(const struct vm_config *config);

/* An empty table with room for CPUID_MAX_LEAVES. The caller frees these. */
struct kvm_cpuid2 *cpuid_create(void);
struct kvm_cpuid2 *cpuid_for_cpu(const struct kvm_cpuid2 *supported,
				 const struct cpu_topology *topology, unsigned cpu);
/* Adds the TSC deadline timer, which older hosts leave out of what they say that they support. */
void cpuid_add_tsc_deadline(struct kvm_cpuid2 *supported);
/*
 * Fails, and names the feature, unless this host supports all that `other` has offered to a guest.
 */
int cpuid_check_offers(const struct kvm_cpuid2 *supported, const struct kvm_cpuid2 *other,
		       struct error *error);
unsigned cpuid_address_bits(const struct kvm_cpuid2 *supported);
/* Whether the host's CPU has VT-x or AMD-V. */
bool cpuid_host_virtualises(void);

#endif
