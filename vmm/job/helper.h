/*
 * A helper is a process of the client's that serves a guest: a file server or a user network. It
 * has a session of its own and none of the client's files or environment, since it may outlive the
 * client.
 */
#ifndef VMM_JOB_HELPER_H
#define VMM_JOB_HELPER_H

#include <sys/types.h>

#include "base/error.h"
#include "base/util.h"

/* In a helper: its socket to the pool, and one that turns readable when the client has left. */
#define HELPER_POOL_FD 3
#define HELPER_CLIENT_FD 4

struct helper_ops {
	const char *name;
	int (*prepare)(void *context, struct error *error);
	void (*run)(void *context);
};

struct helper {
	const char *name;
	pid_t pid; /* 0 for none */
	int fd;
};

/* Takes over socket. The caller must have no other thread. */
int helper_start(struct helper *helper, const struct helper_ops *ops, void *context, int socket,
		 struct error *error);
/* Waits for the helper's prepare(), and returns its result. */
int helper_wait_ready(struct helper *helper, struct error *error);
/* After prepare(), a helper waits for this call before it starts run(). */
void helper_resume(const struct helper *helper);
/* Lets the helper end by itself, and waits up to timeout_ms for that. */
void helper_leave(struct helper *helper, int timeout_ms);

#endif
