/* The programs that are clients of a running pool, and the log of the process that has one. */
#ifndef VMM_CLIENT_CLIENT_H
#define VMM_CLIENT_CLIENT_H

#include "vmm/client/status.h"

/*
 * A subcommand gets the words after its name. On failure it leaves a message, or has printed one.
 */
typedef int subcommand_fn(int argc, const char *const *argv, struct error *error);

subcommand_fn cli_console, cli_monitor, cli_top;

/* For any thread. It never waits for standard error, and drops what exceeds a steady trickle. */
void log_line(const char *text);

#endif
