/*
 * What the runtime keeps of a container, in ROOT/ID. The process that stands for the container
 * holds a lock on that directory, so the container has stopped exactly when the lock is free.
 */
#ifndef OCI_RECORD_H
#define OCI_RECORD_H

#include "oci/spec.h"

enum phase {
	PHASE_CREATING,
	PHASE_CREATED,
	PHASE_RUNNING,
	PHASE_PAUSED,
	PHASE_STOPPED
};

struct record {
	const char *id;
	char *directory, *control; /* the second is the path of that process's socket */
	int lock;                  /* -1 unless it is this process */
	enum phase phase;
	/*
	 * pid, bundle, config; the pool's socket and the guest's name there; and the interface that
	 * it has taken over, if any.
	 */
	json_t *facts;
};

/* Close the record even if these fail. The second gives -ENOENT if there is no such container. */
int record_create(struct record *record, const char *root, const char *id, struct error *error);
int record_open(struct record *record, const char *root, const char *id, struct error *error);
void record_close(struct record *record);

int record_write(struct record *record, enum phase phase, struct error *error);
/* Brings the facts and the phase up to date. */
void record_read(struct record *record);
int record_remove(const struct record *record, struct error *error);

const char *phase_name(enum phase phase);
/* As the specification defines it. */
json_t *record_state(const struct record *record);

#endif
