/*
 * The job's event loop, which runs while the guest boots and its command runs. It passes on the
 * streams, the terminal and signals, and enforces the timeouts.
 */
#ifndef VMM_JOB_LOOP_H
#define VMM_JOB_LOOP_H

#include <termios.h>

#include "vmm/client/status.h"
#include "vmm/job/agent.h"
#include "vmm/job/guest_watch.h"
#include "vmm/job/job.h"

/* Lets a container's engine decide when the job starts, and tells it how far that has come. */
struct start_barrier {
	bool is_open; /* the job may be sent */
	int fd;       /* to watch, unless it is negative */
	/* Called whenever the agent's state may have changed. It puts any error in agent->error. */
	int (*update)(struct start_barrier *barrier, struct agent_connection *agent,
		      bool is_readable);
};

struct job_loop {
	/* The caller sets these: */
	struct start_barrier *barrier;     /* NULL: the job starts at once */
	const struct job *job;             /* NULL: only wait until the agent is ready */
	bool is_last;                      /* the guest ends with the command */
	const struct clone_message *clone; /* NULL unless this client has launched a clone */
	struct agent_connection agent;
	struct guest_watch watch;

	/* The loop's own: */
	int signals;
	struct start_message start;
	struct termios terminal; /* as it was, while start.is_raw */
	uint64_t boot_due_ms, timeout_due_ms, answer_due_ms, ping_due_ms;
	uint64_t console_position; /* earlier output is not about this command, or has been shown */
	int ending_signal;         /* sent to end the command, or that ended the wait for it */
	uint64_t ping_position;    /* the console's, when the wait for an answer began */
	bool timed_out, has_shown_lockup;
	bool gave_up; /* on an agent that fell silent after an oops */
};

/*
 * Returns the command's status, or a negative errno with a message. If the guest is at fault,
 * agent.state is then AGENT_LOST.
 */
int job_loop_run(struct job_loop *loop, struct error *error);

#endif
