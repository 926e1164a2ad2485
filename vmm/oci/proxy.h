/*
 * A proxy is the process on the host that stands for one in a container. It is a client of the
 * pool, like `launch -- COMMAND`: it has that process's streams, passes signals on, and ends with
 * its status. The guest belongs to the first process's proxy, and ends with it.
 */
#ifndef VMM_OCI_PROXY_H
#define VMM_OCI_PROXY_H

#include "vmm/oci/arguments.h"
#include "vmm/oci/plan.h"
#include "vmm/oci/state.h"

/* A request to the first proxy is this, or a number for MESSAGE_SIGNAL. */
#define REQUEST_START 0

struct proxy_task {
	const struct arguments *arguments;
	struct container *container;
	struct plan plan;
	json_t *process;
	bool is_detached;     /* the proxy is a child, which goes on alone */
	bool waits_for_start; /* until REQUEST_START */
};

/*
 * A detached proxy is a child, and this returns once its process is created or started, or the
 * child has failed. Otherwise the caller is the proxy.
 */
int proxy_run(struct proxy_task *task, struct error *error);
/* For a start, it waits until the process has started. */
int proxy_request(const struct container *container, uint32_t request, struct error *error);

#endif
