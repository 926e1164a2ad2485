/* Passes a clone's --serial and --on-panic to its agent, since its kernel does not boot anew. */
#ifndef VMM_JOB_CLONE_H
#define VMM_JOB_CLONE_H

#include "vmm/job/request.h"

struct clone_message clone_message_for(const struct vm_config *vm);
/*
 * For `run` without a command, which has no client: if the guest is a clone with an agent, adds a
 * connection to the request, on which a short-lived process sends that message.
 */
int clone_start_sender(struct request *request, const struct vm_config *vm, struct error *error);

#endif
