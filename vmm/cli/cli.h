/* The subcommands. This layer alone prints and decides the exit status. */
#ifndef VMM_CLI_CLI_H
#define VMM_CLI_CLI_H

#include "base/error.h"
#include "base/util.h"

enum status {
	STATUS_DONE,
	STATUS_FAILED,
	STATUS_USAGE,
	STATUS_CRASHED
};

/* Each gets the words after its name. If it fails it leaves a message, or has printed one. */
typedef enum status subcommand_fn(int argc, const char *const *argv, struct error *error);

subcommand_fn cli_run, cli_serve, cli_launch, cli_console, cli_monitor, cli_top, cli_doctor;

/* For any thread. It never waits for standard error, and drops what exceeds a steady trickle. */
void log_line(const char *text);

#endif
