/* Hooks are programs that an engine wants run on the host, at points in a container's life. */
#ifndef VMM_OCI_HOOKS_H
#define VMM_OCI_HOOKS_H

#include "vmm/oci/host_namespaces.h"
#include "vmm/oci/state.h"

/*
 * Runs the hooks of a point such as "prestart". host is NULL if we have left no namespace. If error
 * is NULL, a hook that fails is only a warning, and the rest run.
 */
int hooks_run(const struct container *container, const char *point,
	      const struct host_namespaces *host, struct error *error);

#endif
