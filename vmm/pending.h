/* A guest's mail: what other threads leave for its `vm` thread, without waiting for that. */
#ifndef VMM_PENDING_H
#define VMM_PENDING_H

#include "vmm/vmm.h"

/* The context of both is the struct vm. */
extern const struct machine_ops pending_machine_ops;
void pending_memory_event(void *context, enum guest_event event, const char *message);

/* Fails if the guest has been ended meanwhile. */
int pending_set_restoring(struct vm *vm, bool restoring, struct error *error);
/*
 * A balloon in motion and the host's errors stay in the mail until quiet_until_ms, or the end.
 * Returns nothing when the drivers are due.
 */
struct pending_events pending_wait(struct vm *vm, uint64_t quiet_until_ms);

#endif
