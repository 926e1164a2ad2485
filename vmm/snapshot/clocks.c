/*
 * The TSC and kvmclock. Each vCPU's TSC is set by its offset, which keeps them all in step. KVM
 * takes a write to the MSR that is within a second of the last one for a wish to stay as it is.
 */
#include <sys/ioctl.h>

#include "vmm/snapshot/processors.h"

#define NS_PER_MS UINT64_C(1000000)
/* A host measures its TSC anew at each boot. A guest on one that is this far off loses 0.5%. */
#define RATE_TOLERANCE 200

static uint64_t realtime_ns(void)
{
	struct timespec now;

	clock_gettime(CLOCK_REALTIME, &now);
	return now.tv_sec * 1000 * NS_PER_MS + now.tv_nsec;
}

static bool access_offset(const struct vcpu *vcpu, unsigned long request, uint64_t *offset)
{
	struct kvm_device_attr attribute = { .group = KVM_VCPU_TSC_CTRL,
					     .attr = KVM_VCPU_TSC_OFFSET,
					     .addr = (uintptr_t)offset };

	return !ioctl(vcpu->fd, request, &attribute);
}

int clocks_read(struct processors *state, const struct machine *machine, struct error *error)
{
	int khz = ioctl(machine->vcpus[0].fd, KVM_GET_TSC_KHZ, 0);
	struct kvm_clock_data clock = { 0 };
	bool done = khz >= 0;

	for (unsigned i = 0; done && i < machine->nr_vcpus; i++)
		done = access_offset(&machine->vcpus[i], KVM_GET_DEVICE_ATTR,
				     &state->vcpus[i].tsc_offset);
	if (!done || !msr_read(machine->vcpus[0].fd, MSR_TSC, &state->tsc) ||
	    ioctl(machine->fd, KVM_GET_CLOCK, &clock))
		return fail_errno(error, "KVM does not tell the guest's time");
	state->tsc_khz = khz;
	state->kvmclock_ns = clock.clock;
	state->realtime_ns = realtime_ns();
	return 0;
}

/* Linux measures its TSC once. Other guests are left to follow kvmclock. */
static int set_rate(const struct processors *state, const struct machine *machine,
		    struct error *error)
{
	int khz = ioctl(machine->vcpus[0].fd, KVM_GET_TSC_KHZ, 0);
	bool is_set = ioctl(machine->fd, KVM_CHECK_EXTENSION, KVM_CAP_TSC_CONTROL) > 0;

	for (unsigned i = 0; is_set && i < machine->nr_vcpus; i++)
		is_set = !ioctl(machine->vcpus[i].fd, KVM_SET_TSC_KHZ,
				(unsigned long)state->tsc_khz);
	if (is_set || !machine->entry.is_linux ||
	    labs((long)state->tsc_khz - khz) <= khz / RATE_TOLERANCE)
		return 0;
	return fail(error, ENOTSUP, "this host's TSC runs at %d kHz, not %u, and cannot be scaled",
		    khz, state->tsc_khz);
}

int clocks_write(const struct processors *state, const struct machine *machine, bool catch_up,
		 struct error *error)
{
	uint64_t gone_ms = catch_up ? excess(realtime_ns(), state->realtime_ns) / NS_PER_MS : 0;
	struct kvm_clock_data clock = { .clock = state->kvmclock_ns + gone_ms * NS_PER_MS };
	uint64_t tsc = 0, offset = 0;
	int ret = set_rate(state, machine, error);

	if (ret)
		return ret;

	bool done = access_offset(machine->vcpus, KVM_GET_DEVICE_ATTR, &offset) &&
		    msr_read(machine->vcpus[0].fd, MSR_TSC, &tsc) &&
		    !ioctl(machine->fd, KVM_SET_CLOCK, &clock);
	uint64_t shift =
		offset + state->tsc + gone_ms * state->tsc_khz - tsc - state->vcpus[0].tsc_offset;

	for (unsigned i = 0; done && i < machine->nr_vcpus; i++)
		done = access_offset(&machine->vcpus[i], KVM_SET_DEVICE_ATTR,
				     &(uint64_t){ state->vcpus[i].tsc_offset + shift });
	return done ? 0 : fail_errno(error, "this host's KVM refuses its time");
}
