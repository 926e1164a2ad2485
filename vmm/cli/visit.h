/* A client's visit to a pool: it launches a guest or finds one, and may run a command there. */
#ifndef VMM_CLI_VISIT_H
#define VMM_CLI_VISIT_H

#include "vmm/cli/attendant.h"
#include "vmm/options/options.h"

/*
 * With no socket, in a pool that a child process holds. Without a command, prints the guest's name.
 * Only a container has a gate.
 */
enum status visit_new_guest(struct options *options, const char *socket, struct gate *gate,
			    struct error *error);
/* Without a name, the only guest. */
enum status visit_guest(struct options *options, const char *socket, const char *name,
			struct gate *gate, struct error *error);

#endif
