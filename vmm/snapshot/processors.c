#include "vmm/snapshot/processors.h"

#include <sys/ioctl.h>

#define PART(member, NAME)                                                                         \
#NAME, KVM_GET_##NAME, KVM_SET_##NAME, offsetof(struct vcpu_state, member)

/*
 * In the order in which they are read and written. Reading the MP state takes in pending INIT and
 * SIPI signals, and setting the registers clears events. Each has the size that its ioctl has.
 */
static const struct part {
	const char *name;
	unsigned long get, set;
	size_t offset;
} parts[] = {
	{ PART(mp_state, MP_STATE) }, { PART(regs, REGS) },          { PART(sregs, SREGS2) },
	{ PART(xsave, XSAVE) },       { PART(xcrs, XCRS) },          { PART(debugregs, DEBUGREGS) },
	{ PART(lapic, LAPIC) },       { PART(events, VCPU_EVENTS) },
};

#define for_each_part(each)                                                                        \
	for (const struct part *(each) = parts; (each) < parts + ARRAY_SIZE(parts); (each)++)

static int read_vcpu(struct vcpu_state *state, const struct vcpu *vcpu, struct error *error)
{
	for_each_part(part) {
		if (part->get == KVM_GET_VCPU_EVENTS && msrs_read(state, vcpu, error))
			return -EIO;
		if (ioctl(vcpu->fd, part->get, (uint8_t *)state + part->offset))
			return fail_errno(error, "KVM_GET_%s", part->name);
	}
	return 0;
}

/* The MSRs follow the local APIC, whose timer must be in its mode to take a deadline. */
static int write_vcpu(const struct vcpu_state *state, const struct vcpu *vcpu, struct error *error)
{
	for_each_part(part) {
		if (part->set == KVM_SET_XCRS && !state->xcrs.nr_xcrs)
			continue;
		if (part->set == KVM_SET_VCPU_EVENTS && msrs_write(state, vcpu, error))
			return -EIO;
		if (ioctl(vcpu->fd, part->set, (const uint8_t *)state + part->offset))
			return fail_errno(error, "this host's KVM refuses its %s", part->name);
	}
	/* Tells the guest's watchdog that the time which has passed is no lock-up. */
	ioctl(vcpu->fd, KVM_KVMCLOCK_CTRL, 0);
	return 0;
}

int processors_read(struct processors *state, const struct machine *machine, struct error *error)
{
	const struct kvm_cpuid2 *cpuid = machine->cpuid;
	int ret = 0;

	state->cpuid = cpuid_create();
	memcpy(state->cpuid, cpuid, sizeof(*cpuid) + cpuid->nent * sizeof(cpuid->entries[0]));
	state->vcpus = zalloc(machine->nr_vcpus * sizeof(*state->vcpus));
	for (unsigned i = 0; !ret && i < machine->nr_vcpus; i++)
		ret = read_vcpu(&state->vcpus[i], &machine->vcpus[i], error);
	for (unsigned i = 0; !ret && i < NR_IRQCHIPS; i++) {
		state->irqchips[i].chip_id = i;
		if (ioctl(machine->fd, KVM_GET_IRQCHIP, &state->irqchips[i]))
			ret = fail_errno(error, "KVM_GET_IRQCHIP");
	}
	return ret ? ret : clocks_read(state, machine, error);
}

int processors_write(const struct processors *state, const struct machine *machine, bool catch_up,
		     struct error *error)
{
	int ret = clocks_write(state, machine, catch_up, error);

	for (unsigned i = 0; !ret && i < machine->nr_vcpus; i++)
		ret = write_vcpu(&state->vcpus[i], &machine->vcpus[i], error);
	/* Last, since the I/O APIC sends what is pending to the local ones. */
	for (unsigned i = 0; !ret && i < NR_IRQCHIPS; i++)
		if (ioctl(machine->fd, KVM_SET_IRQCHIP, &state->irqchips[i]))
			ret = fail_errno(error,
					 "this host's KVM refuses its interrupt controllers");
	return ret;
}

static void transfer_cpuid(struct kvm_cpuid2 *cpuid, struct codec *codec)
{
	codec_bounded(codec, cpuid->nent, 2, CPUID_MAX_LEAVES);
	codec_bytes(codec, cpuid->entries, cpuid->nent * sizeof(cpuid->entries[0]));
	for (unsigned i = 0; i < cpuid->nent; i++)
		for (unsigned j = 0; j < i; j++)
			codec_require(codec,
				      cpuid->entries[i].function != cpuid->entries[j].function ||
					      cpuid->entries[i].index != cpuid->entries[j].index,
				      "a CPUID leaf is there twice");
}

static void transfer_vcpu(struct vcpu_state *state, struct codec *codec)
{
	for_each_part(part)
		codec_bytes(codec, (uint8_t *)state + part->offset, _IOC_SIZE(part->get));
	codec_number(codec, state->tsc_offset, 8);
	codec_bounded(codec, state->nr_msrs, 2, MAX_MSRS);
	for (unsigned i = 0; i < state->nr_msrs; i++) {
		codec_number(codec, state->msrs[i].index, 4);
		codec_number(codec, state->msrs[i].data, 8);
	}
}

void processors_transfer(struct processors *state, unsigned nr_vcpus, struct codec *codec)
{
	if (codec->loading) {
		state->cpuid = cpuid_create();
		state->vcpus = zalloc(MAX(nr_vcpus, 1) * sizeof(*state->vcpus));
	}
	transfer_cpuid(state->cpuid, codec);
	codec_number(codec, state->tsc_khz, 4);
	codec_number(codec, state->tsc, 8);
	codec_number(codec, state->kvmclock_ns, 8);
	codec_number(codec, state->realtime_ns, 8);
	for (unsigned i = 0; i < NR_IRQCHIPS; i++) {
		state->irqchips[i].chip_id = i;
		codec_bytes(codec, &state->irqchips[i].chip, sizeof(state->irqchips[i].chip));
	}
	for (unsigned i = 0; i < nr_vcpus; i++)
		transfer_vcpu(&state->vcpus[i], codec);
}

void processors_clear(struct processors *state)
{
	free(state->cpuid);
	free(state->vcpus);
}
