/*
 * The host's network and mount namespaces. A container's proxy leaves them, and its hooks go back.
 */
#ifndef VMM_OCI_HOST_NAMESPACES_H
#define VMM_OCI_HOST_NAMESPACES_H

#include "base/error.h"
#include "base/util.h"

/* A descriptor is -1 while this process is still in that namespace. */
struct host_namespaces {
	int network, mounts;
};

/*
 * `podman cp` and some hooks enter this process's mount namespace to reach the container's files,
 * and would get the host's. From now on they find an empty, read-only root. We still see the
 * host's, except by a path that climbs to the root with "..".
 */
int host_namespaces_hide_files(struct host_namespaces *host, struct error *error);
/* Enters them again. Returns false with errno set. */
bool host_namespaces_enter(const struct host_namespaces *host);

#endif
