/* The programs that an engine wants run on the host, at points in a container's life. */
#ifndef VMM_OCI_HOOKS_H
#define VMM_OCI_HOOKS_H

#include "vmm/oci/host_namespaces.h"
#include "vmm/oci/state.h"

/*
 * The point is like "prestart". outside is NULL if we have left no namespace. Without an error to
 * fill, a hook that fails is a warning, and the rest run.
 */
int hooks_run(const struct container *container, const char *point,
	      const struct host_namespaces *host, struct error *error);

#endif
