/*
 * The process: one pool, and the virtual machines that run on it.
 *
 * Threads:
 *   main           accepts monitor clients and takes signals
 *   client         one for each; runs its commands, so a long one delays nobody else
 *   and the pool's workers, which docs/architecture.md lists;
 * and for each guest:
 *   vm             reports its events, restarts it, and takes it apart when it ends
 *   vcpuN, fault, one for each virtio device, and serial if its output goes to a file
 *
 * Lock order: vm->control_lock, vmm->lock, vm->pending_lock.
 */
#ifndef VMM_VMM_H
#define VMM_VMM_H

#include "vmm/machine/machine.h"

#define VM_MAX_LOGGED_ERRORS 32
#define VM_MAX_FILES (2 + VM_MAX_DISKS) /* that a restart opens again */

enum vm_event {
	VM_STOPPED,
	VM_RESUMED,
	VM_OUT_OF_MEMORY,
	VM_BALLOON_CHANGED,
	VM_POWER_BUTTON,
	VM_RESTARTED,
	VM_PANICKED,
	VM_DISK_ERROR,
	VM_ENDED,
};

/* What other threads leave for the vm thread. */
struct pending_events {
	bool balloon_changed, memory_changed, panicked;
	struct host_error host_errors[VM_MAX_DEVICES]; /* at most one for each file or tap */
	unsigned nr_host_errors;
	enum end_reason end;
	struct error pause_message, end_message;
};

struct vm {
	struct vmm *vmm;
	struct vm_config config;
	struct guest *guest;
	struct console *console;
	int serial_fd;
	struct thread serial_thread;

	/* Under vmm->lock: */
	struct vm *next;
	unsigned number; /* in its name, for choosing another */
	unsigned refs;
	uint64_t id;       /* unlike its name, never used again */
	const void *owner; /* with whom it ends, or NULL */
	bool launched, gone;

	pthread_mutex_t control_lock;
	struct machine *machine; /* NULL once it is ending */
	_Atomic bool stopped_by_user, paused_for_memory, is_32_bit;
	struct error warning; /* about its options, if there is one */

	/* The vm thread's own: */
	enum end_reason end_reason; /* valid for VM_ENDED */
	struct error end_message;
	struct host_error host_error; /* the latest; valid for VM_DISK_ERROR */
	struct host_error logged_errors[VM_MAX_LOGGED_ERRORS];
	unsigned nr_logged_errors;
	uint64_t drivers_due_ms;
	struct file_id files[VM_MAX_FILES]; /* as they were at its first boot */

	pthread_mutex_t pending_lock;
	pthread_cond_t event_arrived;
	struct pending_events pending;
	bool is_ending; /* the vm thread has seen the end, and will not restart the guest */
	bool restoring; /* its launch must then fail rather than wait for memory */
};

struct vmm {
	struct pool *pool;
	struct file_id swap_file;
	/* Set before the first launch. Called on control threads; must not block. */
	void (*on_event)(void *context, struct vm *vm, enum vm_event event, const char *message);
	void *context;

	pthread_mutex_t lock;
	pthread_cond_t changed;
	struct kvm kvm; /* opened by the first launch */
	struct vm *vms; /* in the order of their launch */
	unsigned nr_alive;
	uint64_t nr_launches;
	bool closing;
};

void vmm_init(struct vmm *vmm, struct pool *pool);
/* Ends every guest, and refuses new ones. The caller must hold no reference to one. */
void vmm_close(struct vmm *vmm, enum end_reason reason);

/* These return a reference, which vm_put() drops. vmm_launch() empties config. */
int vmm_launch(struct vmm *vmm, struct vm_config *config, const void *owner, struct vm **launched,
	       struct error *error);
/* Without a name, the only guest. */
int vmm_find(struct vmm *vmm, const char *name, struct vm **found, struct error *error);
/* Returns how many there are. */
unsigned vmm_list(struct vmm *vmm, struct vm *vms[POOL_MAX_GUESTS]);
void vm_put(struct vm *vm);
/* Ends the guests that were launched for an owner, and waits until they have gone. */
void vmm_end_owned(struct vmm *vmm, const void *owner);
/* Lets those guests outlive their owner instead. */
void vmm_disown(struct vmm *vmm, const void *owner);

static inline const char *vm_name(const struct vm *vm)
{
	return vm->config.memory.name;
}

static inline bool vm_is_running(const struct vm *vm)
{
	return !vm->stopped_by_user && !vm->paused_for_memory;
}

enum vm_socket {
	VM_SOCKET_AGENT, /* a stream to its agent */
	VM_SOCKET_SHARE, /* to a file server, which needs the id */
};

/* Takes over fd. */
int vm_attach(struct vm *vm, enum vm_socket kind, int fd, uint32_t *id, struct error *error);
void vm_set_stopped(struct vm *vm, bool stopped);
void vm_press_power_button(struct vm *vm);
void vm_request_end(struct vm *vm, enum end_reason reason, const char *message);
bool vm_is_ending(struct vm *vm);
/* Both write a file while the guest is frozen, and replace one that was there. */
int vm_save(struct vm *vm, const char *path, struct progress *progress, struct error *error);
int vm_dump(struct vm *vm, const char *path, struct progress *progress, struct error *error);
/* Waits until the guest has returned its frames and left the list. */
void vm_wait_gone(struct vm *vm);

/* Within this package: */
/* With control_lock held: lets it run, unless it is stopped or waits for memory. */
void vm_apply_run_state(struct vm *vm);
int vm_start(struct vm *vm, struct error *error);
void vm_free(struct vm *vm);
/* Takes it off the list, waits until nobody has a reference, and frees it. */
void vmm_retire(struct vm *vm);

#endif
