/* The engine's namespaces, which the process that stands for a container leaves. */
#ifndef VMM_OCI_HOST_NAMESPACES_H
#define VMM_OCI_HOST_NAMESPACES_H

#include "base/error.h"
#include "base/util.h"

/* Each is -1 while we are still in it. */
struct host_namespaces {
	int network, mounts;
};

/*
 * `podman cp` and some hooks enter this process's mount namespace to reach the container's files,
 * and would get the host's. From now on they find an empty, read-only root. We still see the
 * host's, except by a path that climbs to the root with "..".
 */
int host_namespaces_hide_files(struct host_namespaces *host, struct error *error);
/* Returns false with errno set. */
bool host_namespaces_enter(const struct host_namespaces *host);

#endif
