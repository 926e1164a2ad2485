/*
 * Saving and restoring the state that KVM keeps: a machine's vCPUs, interrupt controllers and
 * clocks.
 */
#ifndef VMM_SNAPSHOT_PROCESSORS_H
#define VMM_SNAPSHOT_PROCESSORS_H

#include "vmm/machine/machine.h"

#define MAX_MSRS 512
#define NR_IRQCHIPS 3

struct vcpu_state {
	struct kvm_mp_state mp_state;
	struct kvm_regs regs;
	struct kvm_sregs2 sregs;
	uint32_t xsave[1024];
	struct kvm_xcrs xcrs;
	struct kvm_debugregs debugregs;
	struct kvm_lapic_state lapic;
	struct kvm_vcpu_events events;
	uint64_t tsc_offset;
	unsigned nr_msrs;
	struct kvm_msr_entry msrs[MAX_MSRS];
};

struct processors {
	struct kvm_cpuid2 *cpuid; /* as the host supported it */
	uint32_t tsc_khz;
	uint64_t tsc, kvmclock_ns, realtime_ns; /* at one moment; the TSC is the first vCPU's */
	struct kvm_irqchip irqchips[NR_IRQCHIPS];
	struct vcpu_state *vcpus;
};

/* Both need the vCPUs to have stopped, and the devices to be at rest. */
int processors_read(struct processors *state, const struct machine *machine, struct error *error);
/* With `catch_up`, its clocks have run on since it was read, as they do while it is paused. */
int processors_write(const struct processors *state, const struct machine *machine, bool catch_up,
		     struct error *error);
void processors_transfer(struct processors *state, unsigned nr_vcpus, struct codec *codec);
void processors_clear(struct processors *state);

/* clocks.c */
int clocks_read(struct processors *state, const struct machine *machine, struct error *error);
int clocks_write(const struct processors *state, const struct machine *machine, bool catch_up,
		 struct error *error);

/* msrs.c */
#define MSR_TSC 0x10

bool msr_read(int vcpu_fd, uint32_t index, uint64_t *value);
int msrs_read(struct vcpu_state *state, const struct vcpu *vcpu, struct error *error);
int msrs_write(const struct vcpu_state *state, const struct vcpu *vcpu, struct error *error);

#endif
