/*
 * A client's `launch` or `attach` request: its arguments, and the descriptors that go with it. For
 * a launch those include the boot files that only the client can make: the agent's initramfs, and
 * the sockets of user networks.
 */
#ifndef VMM_JOB_REQUEST_H
#define VMM_JOB_REQUEST_H

#include <sys/socket.h>

#include "vmm/job/helper.h"
#include "vmm/monitor/command.h"
#include "vmm/options/options.h"

/* Start with an empty object in args, and clear it even if something fails. */
struct request {
	json_t *args;
	int fds[MAX_DESCRIPTORS];
	unsigned nr_fds;
	struct helper networks[VM_MAX_NETS];
	bool may_try_pci;  /* the user chose no transport, and the kernel may lack virtio-mmio */
	struct error hint; /* for a kernel that turns out to lack a driver */
};

/*
 * Makes it a request to launch this guest, and sets options->vm.kernel to the file that will boot.
 * The caller must have no other thread.
 */
int request_describe_guest(struct request *request, struct options *options, struct error *error);
/* Adds one end of a new pair of sockets, and returns the other in *ours. */
int request_add_socket(struct request *request, const char *kind, int type, int *ours,
		       struct error *error);
/* Once the pool has them. */
void request_close_fds(struct request *request);
/* Waits for the networks if their guest has ended, so that their ports are free again. */
void request_clear(struct request *request, bool guest_has_ended);

#endif
