/*
 * A machine is one boot of a guest: a KVM virtual machine over the guest's memory, with vCPUs and
 * devices. A restart makes a new machine; the memory and the console stay.
 */
#ifndef VMM_MACHINE_MACHINE_H
#define VMM_MACHINE_MACHINE_H

#include "devices/console.h"
#include "devices/power.h"
#include "devices/virtio/pci.h"
#include "vmm/machine/cpuid.h"
#include "vmm/machine/entry.h"
#include "vmm/machine/kvm.h"

#define VCPU_KICK_SIGNAL SIGUSR1

enum end_reason {
	END_NONE,
	END_POWER_OFF,
	END_RESET,
	END_PANIC,
	END_CRASH,
	END_HOST_ERROR, /* see GUEST_KILLED */
	END_KILLED,
	END_QUIT,
	END_SIGNAL,
};

/* Called on vCPU and device threads; must not block. */
struct machine_ops {
	/* The vCPUs then stop. message may be NULL. */
	void (*ended)(void *context, enum end_reason reason, const char *message);
	/* With --on-panic continue, at most once in a boot. */
	void (*panicked)(void *context);
	void (*host_error)(void *context, const struct host_error *error);
};

struct vcpu {
	struct machine *machine;
	unsigned index;
	int fd;
	struct kvm_run *run;
	struct thread thread;
};

enum run_state {
	RUN_PAUSED,
	RUN_RUNNING,
	RUN_HALTED /* for good */
};

/* A device, and one of the transports. */
struct virtio_slot {
	struct virtio_device *device;
	struct virtio_mmio mmio;
	struct virtio_pci *pci;
};

struct machine {
	const struct kvm *kvm;
	const struct vm_config *config;
	struct guest *guest;
	struct console *console;
	const struct kvm_cpuid2 *cpuid; /* of the host that it was booted on */
	struct cpu_topology topology;
	struct boot_entry entry;
	int fd, notice_doorbell;
	const struct machine_ops *ops;
	void *context;
	_Atomic bool panicked;

	struct bus ports, mmio;
	struct power power;
	struct pci_bus pci;
	struct virtio_slot slots[VM_MAX_DEVICES];
	unsigned nr_devices;
	struct socket_device *vsock, *fs; /* if it has an agent */
	struct vcpu vcpus[VM_MAX_CPUS];
	unsigned nr_vcpus;

	pthread_mutex_t state_lock;
	pthread_cond_t state_changed;
	_Atomic enum run_state state;
	unsigned nr_stopped;
	int trial_errno; /* of the first KVM_RUN; 0 until it has returned */
};

/*
 * Completes a machine of which the caller has set kvm, config, guest, console, cpuid, entry, ops
 * and context. It is left paused, and a clone still has to be restored.
 */
int machine_create(const struct machine *plan, struct machine **created, struct error *error);
/* Marks the guest as dying, since its threads may be waiting in faults. */
void machine_destroy(struct machine *machine);
void machine_notify(struct machine *machine, enum power_notice notice);
int machine_wire_irq(struct machine *machine, int doorbell, unsigned irq, struct error *error);

/* virtio.c */
int machine_add_virtio(struct machine *machine, struct error *error);
void machine_remove_virtio(struct machine *machine);
struct disk_image *machine_disk(const struct machine *machine, unsigned index);
void machine_freeze_devices(struct machine *machine, bool frozen);
/* Saves or loads the state of all devices. The virtio ones must be frozen and at rest. */
void machine_transfer_devices(struct machine *machine, struct codec *codec);
/* The kind of the first device that Linux should have a driver for and has not, or NULL. */
const char *machine_find_undriven(const struct machine *machine);

/* vcpu.c */
int vcpu_create(struct machine *machine, struct error *error);
void vcpu_destroy(struct vcpu *vcpu);
/* No guest code runs once a pause has returned. */
void vcpus_set_state(struct machine *machine, enum run_state state);
/*
 * Whether all vCPUs have left KVM. After a pause, one may still wait for memory or for a reader of
 * its console.
 */
bool vcpus_have_stopped(struct machine *machine);
void vcpus_end(struct machine *machine, enum end_reason reason, const char *message);

#endif
