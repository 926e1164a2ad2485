/*
 * Saving and restoring a vCPU's model-specific registers. They go one at a time, since KVM stops at
 * the first that it refuses.
 */
#include <sys/ioctl.h>

#include "vmm/snapshot/processors.h"

#define MSR_TSC_DEADLINE 0x6e0
#define LAPIC_TIMER_MODE(lapic) ((lapic).regs[0x322] >> 1 & 3)
#define MODE_DEADLINE 2

struct range {
	uint32_t first, last;
};

/* The memory type range registers, which KVM keeps but does not list. */
static const struct range unlisted[] = {
	{ 0x200, 0x20f }, { 0x250, 0x250 }, { 0x258, 0x259 }, { 0x268, 0x26f }, { 0x2ff, 0x2ff },
};

static const struct range left_out[] = {
	{ MSR_TSC, MSR_TSC },       /* clocks.c sets it */
	{ 0x11, 0x12 },             /* kvmclock's older names for what it also has at 0x4b564d00 */
	{ 0x480, 0x493 },           /* VMX, which no guest is offered */
	{ 0x40000000, 0x400001ff }, /* nor Hyper-V */
	{ 0x4b564d00, 0x4b564d00 }, /* a request for the time of the boot, answered at once */
};

static bool is_left_out(uint32_t index)
{
	for (size_t i = 0; i < ARRAY_SIZE(left_out); i++)
		if (index >= left_out[i].first && index <= left_out[i].last)
			return true;
	return false;
}

static bool access_msr(int vcpu_fd, unsigned long request, uint32_t index, uint64_t *value)
{
	struct kvm_msrs *msrs = zalloc(sizeof(*msrs) + sizeof(msrs->entries[0]));

	msrs->nmsrs = 1;
	msrs->entries[0] = (struct kvm_msr_entry){ .index = index, .data = *value };

	bool done = ioctl(vcpu_fd, request, msrs) == 1;

	if (done)
		*value = msrs->entries[0].data;
	free(msrs);
	return done;
}

bool msr_read(int vcpu_fd, uint32_t index, uint64_t *value)
{
	*value = 0;
	return access_msr(vcpu_fd, KVM_GET_MSRS, index, value);
}

/* KVM lists some that this vCPU does not have. */
int msrs_read(struct vcpu_state *state, const struct vcpu *vcpu, struct error *error)
{
	struct kvm_msr_list *list = zalloc(sizeof(*list) + MAX_MSRS * sizeof(list->indices[0]));
	unsigned count = 0;
	uint64_t value;

	list->nmsrs = MAX_MSRS;
	for (size_t i = 0; i < ARRAY_SIZE(unlisted); i++)
		list->nmsrs -= unlisted[i].last - unlisted[i].first + 1;

	int ret = ioctl(vcpu->machine->kvm->fd, KVM_GET_MSR_INDEX_LIST, list)
			  ? fail_errno(error, "KVM_GET_MSR_INDEX_LIST")
			  : 0;

	for (size_t i = 0; !ret && i < ARRAY_SIZE(unlisted); i++)
		for (uint32_t index = unlisted[i].first; index <= unlisted[i].last; index++)
			list->indices[list->nmsrs++] = index;
	for (unsigned i = 0; !ret && i < list->nmsrs; i++)
		if (!is_left_out(list->indices[i]) && msr_read(vcpu->fd, list->indices[i], &value))
			state->msrs[count++] =
				(struct kvm_msr_entry){ .index = list->indices[i], .data = value };
	state->nr_msrs = count;
	free(list);
	return ret;
}

/* Only MSRs that differ are written, so this host may lack one that the guest never used. */
int msrs_write(const struct vcpu_state *state, const struct vcpu *vcpu, struct error *error)
{
	for (const struct kvm_msr_entry *msr = state->msrs; msr < state->msrs + state->nr_msrs;
	     msr++) {
		uint64_t wanted = msr->data, value;

		/*
		 * The timer may have fired just after the APIC was read. One tick too many does no
		 * harm.
		 */
		if (msr->index == MSR_TSC_DEADLINE &&
		    LAPIC_TIMER_MODE(state->lapic) == MODE_DEADLINE)
			wanted = MAX(wanted, 1);
		msr_read(vcpu->fd, msr->index, &value);
		if (value != wanted && !is_left_out(msr->index) &&
		    !access_msr(vcpu->fd, KVM_SET_MSRS, msr->index, &wanted))
			return fail(error, ENOTSUP, "this host's KVM refuses %#lx for MSR %#x",
				    wanted, msr->index);
	}
	return 0;
}
