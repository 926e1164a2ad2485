/* The engine's namespaces, which the process that stands for a container leaves. */
#ifndef OCI_OUTSIDE_H
#define OCI_OUTSIDE_H

#include "base/error.h"
#include "base/util.h"

/* Each is -1 while we are still in it. */
struct outside {
	int network, mounts;
};

/*
 * `podman cp` and some hooks enter this process's mount namespace to reach the container's files,
 * and would get the host's. From now on they find an empty, read-only root. We still see the
 * host's, except by a path that climbs to the root with "..".
 */
int outside_hide_files(struct outside *outside, struct error *error);
/* Returns false with errno set. */
bool outside_return(const struct outside *outside);

#endif
