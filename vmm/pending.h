/*
 * A guest's pending events. Other threads post them for its `vm` thread, and never wait for that
 * thread.
 */
#ifndef VMM_PENDING_H
#define VMM_PENDING_H

#include "vmm/vmm.h"

/* The callbacks for the machine and the memory manager. Their context is the struct vm. */
extern const struct machine_ops pending_machine_ops;
void pending_memory_event(void *context, enum guest_event event, const char *message);

/* Says whether a clone is being restored. Fails if the guest has been ended meanwhile. */
int pending_set_restoring(struct vm *vm, bool restoring, struct error *error);
/*
 * Waits for events, and takes them. Balloon changes and host errors stay pending until
 * quiet_until_ms, unless the guest ends. At vm->drivers_due_ms it returns even without an event.
 */
struct pending_events pending_wait(struct vm *vm, uint64_t quiet_until_ms);

#endif
