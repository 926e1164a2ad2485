/*
 * The host's /etc/resolv.conf, as a guest with a user network gets it. libslirp passes queries on
 * to the name server, and the agent writes the other settings into the guest's own file.
 *
 * libslirp opens the file by name, but its helper is confined, and neither a bind mount nor a
 * Landlock rule follows a file that is replaced. So seccomp traps the helper's open() and stat(),
 * and an unconfined child, the reader, copies the file each time that the helper asks for it.
 */
#ifndef VMM_JOB_RESOLVER_H
#define VMM_JOB_RESOLVER_H

#include "base/error.h"
#include "guest/agent/channel.h"

/* In the client: sends MESSAGE_RESOLVER. */
void resolver_send_settings(struct channel *channel);

/* In the helper, before it is confined. The reader ends when the helper does. */
int resolver_start_reader(struct error *error);
/* From now on the process can open no other file. Later filters must allow rt_sigreturn. */
int resolver_trap_calls(struct error *error);

#endif
