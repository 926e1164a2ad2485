/* vCPU threads. They run guest code and touch device registers, and do no I/O. */
#include <asm/processor-flags.h>
#include <signal.h>
#include <sys/ioctl.h>
#include <sys/mman.h>

#include "vmm/machine/machine.h"

/* A pause waits this long for the vCPUs. One that is blocked in the host stops when it wakes. */
#define STOP_WAIT_MS 100

#define MSR_MISC_ENABLE 0x1a0
#define MISC_FAST_STRINGS 0x1
#define MSR_MTRR_DEFAULT 0x2ff
#define MTRR_WRITE_BACK_EVERYWHERE 0x806
#define EFER_LONG_MODE 0x500
#define SEGMENT_CODE 0xb
#define SEGMENT_DATA 0x3
#define SEGMENT_TASK 0xb

static int set_entry_state(int fd, const struct boot_entry *entry)
{
	struct kvm_regs regs = {
		.rip = entry->ip, .rsi = entry->si, .rbx = entry->bx, .rflags = X86_EFLAGS_FIXED
	};
	struct kvm_segment flat = { .limit = UINT32_MAX,
				    .selector = BOOT_DATA_SELECTOR,
				    .type = SEGMENT_DATA,
				    .present = 1,
				    .db = 1,
				    .s = 1,
				    .g = 1 };
	struct kvm_sregs sregs;

	if (ioctl(fd, KVM_GET_SREGS, &sregs))
		return -1;
	sregs.cs = sregs.ds = sregs.es = sregs.fs = sregs.gs = sregs.ss = flat;
	sregs.cs.selector = BOOT_CODE_SELECTOR;
	sregs.cs.type = SEGMENT_CODE;
	sregs.tr = (struct kvm_segment){ .limit = 0x67, .type = SEGMENT_TASK, .present = 1 };
	sregs.gdt = (struct kvm_dtable){ .base = entry->gdt, .limit = BOOT_DATA_SELECTOR + 7 };
	sregs.cr0 = X86_CR0_PE | X86_CR0_ET;
	if (entry->page_table) {
		sregs.cs.l = 1;
		sregs.cs.db = 0;
		sregs.cr0 |= X86_CR0_PG;
		sregs.cr3 = entry->page_table;
		sregs.cr4 = X86_CR4_PAE;
		sregs.efer = EFER_LONG_MODE;
	}
	return ioctl(fd, KVM_SET_SREGS, &sregs) || ioctl(fd, KVM_SET_REGS, &regs);
}

static int set_cpuid(const struct vcpu *vcpu)
{
	const struct machine *machine = vcpu->machine;
	struct kvm_cpuid2 *cpuid = cpuid_for_cpu(machine->cpuid, &machine->topology, vcpu->index);
	int ret = ioctl(vcpu->fd, KVM_SET_CPUID2, cpuid);

	free(cpuid);
	return ret;
}

/* What firmware would have set. A KVM that lacks one of them runs guests all the same. */
static void set_firmware_msrs(int fd)
{
	const struct kvm_msr_entry entries[] = {
		{ .index = MSR_MTRR_DEFAULT, .data = MTRR_WRITE_BACK_EVERYWHERE },
		{ .index = MSR_MISC_ENABLE, .data = MISC_FAST_STRINGS },
	};
	struct kvm_msrs *msrs = zalloc(sizeof(*msrs) + sizeof(entries));

	msrs->nmsrs = ARRAY_SIZE(entries);
	memcpy(msrs->entries, entries, sizeof(entries));
	ioctl(fd, KVM_SET_MSRS, msrs);
	free(msrs);
}

static void crash(struct vcpu *vcpu, const char *what)
{
	struct kvm_regs regs = { 0 };
	struct error message;

	ioctl(vcpu->fd, KVM_GET_REGS, &regs);
	error_set(&message, 0, "it crashed: %s on vCPU %u at %#llx", what, vcpu->index, regs.rip);
	vcpus_end(vcpu->machine, END_CRASH, message.text);
}

static void handle_exit(struct vcpu *vcpu)
{
	struct machine *machine = vcpu->machine;
	struct kvm_run *run = vcpu->run;

	switch (run->exit_reason) {
	case KVM_EXIT_IO:
		for (uint64_t i = 0; i < run->io.count; i++)
			bus_access(&machine->ports, run->io.port,
				   (uint8_t *)run + run->io.data_offset + i * run->io.size,
				   run->io.size, run->io.direction == KVM_EXIT_IO_OUT);
		break;
	case KVM_EXIT_MMIO:
		bus_access(&machine->mmio, run->mmio.phys_addr, run->mmio.data, run->mmio.len,
			   run->mmio.is_write);
		break;
	case KVM_EXIT_INTR:
		break;
	case KVM_EXIT_SHUTDOWN:
		crash(vcpu, "a triple fault");
		break;
	case KVM_EXIT_INTERNAL_ERROR:
		crash(vcpu, "an instruction that KVM cannot emulate");
		break;
	default:
		crash(vcpu, "a state that KVM cannot run");
	}
}

/* Returns false when the thread is to end. */
static bool wait_while_paused(struct vcpu *vcpu)
{
	struct machine *machine = vcpu->machine;

	if (machine->state == RUN_RUNNING)
		return true;
	/* Tells the guest's watchdog that the time about to pass is no lock-up. */
	ioctl(vcpu->fd, KVM_KVMCLOCK_CTRL, 0);
	pthread_mutex_lock(&machine->state_lock);
	machine->nr_stopped++;
	pthread_cond_broadcast(&machine->state_changed);
	while (machine->state == RUN_PAUSED)
		pthread_cond_wait(&machine->state_changed, &machine->state_lock);
	machine->nr_stopped--;
	bool running = machine->state == RUN_RUNNING;

	pthread_mutex_unlock(&machine->state_lock);
	return running;
}

/*
 * KVM starts a task of its own in a machine's first KVM_RUN. If it cannot, it answers EAGAIN, as it
 * also does for a vCPU that has only woken up. So the first call runs no guest code, and is judged.
 */
static void run_trial(struct vcpu *vcpu)
{
	struct machine *machine = vcpu->machine;

	pthread_mutex_lock(&machine->state_lock);
	vcpu->run->immediate_exit = 1;
	machine->trial_errno = ioctl(vcpu->fd, KVM_RUN, 0) ? errno : EINTR;
	pthread_cond_broadcast(&machine->state_changed);
	pthread_mutex_unlock(&machine->state_lock);
}

static int judge_trial(struct machine *machine, struct error *error)
{
	pthread_mutex_lock(&machine->state_lock);
	while (!machine->trial_errno)
		pthread_cond_wait(&machine->state_changed, &machine->state_lock);
	pthread_mutex_unlock(&machine->state_lock);
	if (machine->trial_errno == EINTR)
		return 0;
	return fail(error, machine->trial_errno, "KVM cannot start the guest: %s",
		    machine->trial_errno == EAGAIN ? TASK_LIMIT_TEXT
						   : strerrordesc_np(machine->trial_errno));
}

static void vcpu_main(void *argument)
{
	struct vcpu *vcpu = argument;

	if (!vcpu->index)
		run_trial(vcpu);
	while (wait_while_paused(vcpu)) {
		/* KVM completes a port or MMIO access in the next call. A pause waits for it. */
		while (!ioctl(vcpu->fd, KVM_RUN, 0)) {
			handle_exit(vcpu);
			if (vcpu->machine->state == RUN_HALTED)
				return;
		}
		if (errno == EINTR || errno == EAGAIN)
			__atomic_store_n(&vcpu->run->immediate_exit, 0, __ATOMIC_SEQ_CST);
		else
			crash(vcpu, strerrordesc_np(errno));
	}
}

/* The signal only has to interrupt KVM_RUN. */
static void on_kick(int number)
{
	(void)number;
}

int vcpu_create(struct machine *machine, struct error *error)
{
	struct sigaction action = { .sa_handler = on_kick, .sa_flags = SA_RESTART };
	struct vcpu *vcpu = &machine->vcpus[machine->nr_vcpus];
	char name[16];

	*vcpu = (struct vcpu){ .machine = machine, .index = machine->nr_vcpus++ };
	vcpu->fd = ioctl(machine->fd, KVM_CREATE_VCPU, machine->topology.apic_id[vcpu->index]);
	if (vcpu->fd < 0)
		return fail_errno(error, "KVM cannot create vCPU %u", vcpu->index);

	void *run = mmap(NULL, machine->kvm->run_bytes, PROT_READ | PROT_WRITE, MAP_SHARED,
			 vcpu->fd, 0);

	vcpu->run = run == MAP_FAILED ? NULL : run;
	/* The others wait in KVM until the first one starts them. */
	if (!vcpu->run || set_cpuid(vcpu) ||
	    (!vcpu->index && !machine->config->snapshot &&
	     set_entry_state(vcpu->fd, &machine->entry)))
		return fail_errno(error, "KVM cannot set up vCPU %u", vcpu->index);
	set_firmware_msrs(vcpu->fd);
	sigaction(VCPU_KICK_SIGNAL, &action, NULL);
	snprintf(name, sizeof(name), "vcpu%u", vcpu->index);
	int ret = thread_start(&vcpu->thread, THREAD_VCPU, name, vcpu_main, vcpu, error);

	return ret || vcpu->index ? ret : judge_trial(machine, error);
}

void vcpu_destroy(struct vcpu *vcpu)
{
	thread_join(&vcpu->thread);
	if (vcpu->run)
		munmap(vcpu->run, vcpu->machine->kvm->run_bytes);
	close_fd(vcpu->fd);
}

void vcpus_set_state(struct machine *machine, enum run_state state)
{
	uint64_t deadline_ms = now_ms() + STOP_WAIT_MS;

	pthread_mutex_lock(&machine->state_lock);
	if (machine->state != RUN_HALTED)
		machine->state = state;
	pthread_cond_broadcast(&machine->state_changed);
	for (unsigned i = 0; state != RUN_RUNNING && i < machine->nr_vcpus; i++) {
		if (machine->vcpus[i].thread.started) {
			__atomic_store_n(&machine->vcpus[i].run->immediate_exit, 1,
					 __ATOMIC_SEQ_CST);
			pthread_kill(machine->vcpus[i].thread.id, VCPU_KICK_SIGNAL);
		}
	}
	while (machine->state == RUN_PAUSED && machine->nr_stopped < machine->nr_vcpus &&
	       cond_wait_until(&machine->state_changed, &machine->state_lock, deadline_ms))
		;
	pthread_mutex_unlock(&machine->state_lock);
}

bool vcpus_have_stopped(struct machine *machine)
{
	pthread_mutex_lock(&machine->state_lock);

	bool stopped = machine->nr_stopped == machine->nr_vcpus;

	pthread_mutex_unlock(&machine->state_lock);
	return stopped;
}

/* The other vCPUs stop at their next exit, or when the machine is destroyed. */
void vcpus_end(struct machine *machine, enum end_reason reason, const char *message)
{
	pthread_mutex_lock(&machine->state_lock);
	bool first = machine->state != RUN_HALTED;

	machine->state = RUN_HALTED;
	pthread_mutex_unlock(&machine->state_lock);
	if (first)
		machine->ops->ended(machine->context, reason, message);
}
