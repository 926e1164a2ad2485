/*
 * A container's state, which the runtime keeps in ROOT/ID. The container's proxy holds a lock on
 * that directory, so the container has stopped exactly when the lock is free.
 */
#ifndef VMM_OCI_STATE_H
#define VMM_OCI_STATE_H

#include "vmm/oci/spec.h"

enum container_status {
	CONTAINER_CREATING,
	CONTAINER_CREATED,
	CONTAINER_RUNNING,
	CONTAINER_PAUSED,
	CONTAINER_STOPPED
};

struct container {
	const char *id;
	char *directory, *control; /* control is the path of the proxy's socket */
	int lock;                  /* -1 unless this process is the proxy */
	enum container_status status;
	/*
	 * pid, bundle, config; the pool's socket and the guest's name there; and the interface that
	 * it has taken over, if any.
	 */
	json_t *state;
};

/*
 * Close the container even if these fail. container_open() gives -ENOENT if there is no such one.
 */
int container_create(struct container *container, const char *root, const char *id,
		     struct error *error);
int container_open(struct container *container, const char *root, const char *id,
		   struct error *error);
void container_close(struct container *container);

int container_write(struct container *container, enum container_status status, struct error *error);
/* Reads the state and the status again. */
void container_read(struct container *container);
int container_remove(const struct container *container, struct error *error);

const char *container_status_name(enum container_status status);
/* Returns the state in the form that the specification defines. */
json_t *container_state(const struct container *container);

#endif
