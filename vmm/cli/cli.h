/* The subcommands that start a pool or a guest, and `doctor`. */
#ifndef VMM_CLI_CLI_H
#define VMM_CLI_CLI_H

#include "vmm/client/client.h"

subcommand_fn cli_run, cli_serve, cli_launch, cli_exec, cli_doctor;

/* `run` without a command: this process has the pool, and its terminal is the guest's. */
int serve_one_guest(struct options *options, struct error *error);
/* `run` with a command: this child has the pool, for the client at the other end of fd. */
void serve_for_parent(struct options *options, int fd) __attribute__((noreturn));

#endif
