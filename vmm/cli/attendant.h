/*
 * Attends a guest while it boots and its command runs: passes on the streams, the terminal and
 * signals, keeps the time, and decides the status.
 */
#ifndef VMM_CLI_ATTENDANT_H
#define VMM_CLI_ATTENDANT_H

#include <termios.h>

#include "job/job.h"
#include "job/link.h"
#include "vmm/cli/cli.h"
#include "vmm/cli/guest_watch.h"

/* Lets a container's engine decide when the job starts, and tells it how far that has come. */
struct gate {
	bool is_open; /* the job may be sent */
	int fd;       /* to watch, unless it is negative */
	/* Called whenever the link may have changed. A failure leaves its message in link->error.
	 */
	int (*follow)(struct gate *gate, struct link *link, bool is_readable);
};

/* The caller sets the first five. */
struct attendant {
	struct gate *gate;     /* NULL: the job starts at once */
	const struct job *job; /* NULL: only wait until the agent is ready */
	bool is_last;          /* the guest ends with the command */
	struct link link;
	struct guest_watch watch;

	int signals;
	struct start_message start;
	struct termios terminal; /* as it was, while start.is_raw */
	uint64_t boot_due_ms, timeout_due_ms, answer_due_ms;
	int ending_signal; /* sent to end the command, or that ended the wait for it */
	bool timed_out;
};

/*
 * Returns the command's status, or one of ours with a message. If the guest is at fault, link.state
 * is then LINK_LOST.
 */
enum status attend(struct attendant *attendant, struct error *error);

#endif
