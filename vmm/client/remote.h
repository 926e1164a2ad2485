/* The client's side of QMP. */
#ifndef VMM_CLIENT_REMOTE_H
#define VMM_CLIENT_REMOTE_H

#include "vmm/monitor/command.h"

struct remote {
	int fd;
	int interrupt_fd; /* readable when the user presses Ctrl-C; negative for none */
	bool as_json;
	bool progress_shown, interrupted;
	/* The caller may set these before a call: */
	const int *descriptors; /* to go with the request */
	unsigned nr_descriptors;
	json_t *events; /* an array, for those that come ahead of the reply */
};

/* Takes over fd. */
int remote_open(struct remote *remote, int fd, struct error *error);
int remote_connect(struct remote *remote, const char *path, struct error *error);
void remote_close(struct remote *remote);

/* Takes over args. Even after a failure there may be a result. -EPIPE: the pool has gone. */
int remote_call(struct remote *remote, const char *command, json_t *args, json_t **result,
		struct error *error);
/* Runs a typed line and prints its result. -ESHUTDOWN after a successful `quit`. */
int remote_execute(struct remote *remote, const char *line, struct error *error);
/* Waits for the next message. NULL if the pool has gone, or the user has given up. */
json_t *remote_read(struct remote *remote);
void remote_clear_interrupt(struct remote *remote);

#endif
