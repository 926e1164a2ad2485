/*
 * Exit statuses. A subcommand returns 0, the status of the command that it ran, or a negative
 * errno. exit_status() turns that into the program's status.
 */
#ifndef VMM_CLIENT_STATUS_H
#define VMM_CLIENT_STATUS_H

#include "vmm/options/options.h"

/* Beside EUSAGE, two more errors that no system call of ours returns. */
#define ECRASHED EOWNERDEAD
#define EJOBTIMEOUT ETIME

enum status {
	STATUS_FAILED = 1,
	STATUS_USAGE,
	STATUS_CRASHED,
	/* With a command, since a low status would be taken for the command's: */
	STATUS_TIMED_OUT = 124,
	STATUS_JOB_FAILED = 125,
	STATUS_SIGNALLED = 128, /* plus the signal */
};

static inline int exit_status(int ret, bool has_command)
{
	if (ret >= 0)
		return ret;
	if (has_command)
		return ret == -EJOBTIMEOUT ? STATUS_TIMED_OUT : STATUS_JOB_FAILED;
	if (ret == -EUSAGE)
		return STATUS_USAGE;
	return ret == -ECRASHED ? STATUS_CRASHED : STATUS_FAILED;
}

#endif
