/* The subcommands. This layer alone prints and decides the exit status. */
#ifndef VMM_CLI_CLI_H
#define VMM_CLI_CLI_H

#include "base/error.h"
#include "base/util.h"

#define HELP_COLUMN 28

enum status {
	STATUS_DONE,
	STATUS_FAILED,
	STATUS_USAGE,
	STATUS_CRASHED,
	/* With a command, the status is the command's own or one of these. */
	STATUS_TIMED_OUT = 124,
	STATUS_JOB_FAILED = 125,
	STATUS_SIGNALLED = 128, /* plus the signal */
};

/* Each gets the words after its name. If it fails it leaves a message, or has printed one. */
typedef enum status subcommand_fn(int argc, const char *const *argv, struct error *error);

subcommand_fn cli_run, cli_serve, cli_launch, cli_exec, cli_console, cli_monitor, cli_top,
	cli_doctor, cli_oci;

void oci_print_option_names(void);

struct options;

/* Holds a pool until it ends. holder is the connection of the client that launches its guest, or
 * -1. */
enum status hold_pool(struct options *options, int holder, struct error *error);

/* For any thread. It never waits for standard error, and drops what exceeds a steady trickle. */
void log_line(const char *text);

#endif
