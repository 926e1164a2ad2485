/*
 * The client's connection to a guest's agent. It carries the command's streams, signals and status.
 * The agent runs in the guest, so nothing that it says is trusted.
 */
#ifndef VMM_JOB_AGENT_H
#define VMM_JOB_AGENT_H

#include "base/error.h"
#include "base/util.h"
#include "vmm/job/kernel_report.h"

#define AGENT_NR_FDS 4

enum agent_state {
	AGENT_CONNECTING,
	AGENT_READY, /* for the job. The caller sends it, and sets the next state */
	AGENT_STARTING,
	AGENT_RUNNING,
	/* The ends: */
	AGENT_EXITED, /* with a status */
	AGENT_FAILED, /* with an error */
	AGENT_LOST,
};

struct agent_connection {
	struct channel channel;
	enum agent_state state;
	unsigned version; /* the agent's, once it is ready */
	int streams[3];   /* the client's own; -1 for one that is not used, or no more */
	size_t input_credit;
	struct output_queue outputs[2]; /* for standard output and error */
	size_t unconfirmed_bytes;       /* of output, that no MESSAGE_WRITTEN has covered */
	struct message held;            /* it takes effect once the output before it is written */
	bool is_holding;
	struct kernel_report kernel;
	unsigned nr_unanswered_signals, nr_unanswered_pings;
	int status;
	struct error error;
};

/* Takes over socket. SIGPIPE must be ignored, and the connection uses SIGALRM. */
void agent_init(struct agent_connection *agent, int socket, const int streams[3]);
void agent_close(struct agent_connection *agent);
/* Fills fds for poll(). Afterwards agent_work() does what is possible, and never waits for long. */
void agent_prepare(const struct agent_connection *agent, struct pollfd fds[AGENT_NR_FDS]);
void agent_work(struct agent_connection *agent, const struct pollfd fds[AGENT_NR_FDS]);
/* False while the agent's messages wait for output to be written. */
bool agent_is_heard(const struct agent_connection *agent);
void agent_send_signal(struct agent_connection *agent, int number);
/* Ends the command and all that it has started. */
void agent_send_timeout(struct agent_connection *agent);
/* These two need agent version 2. Each is unanswered until the agent has acted on it. */
void agent_send_ping(struct agent_connection *agent);
void agent_send_clone(struct agent_connection *agent, const struct clone_message *clone);

/*
 * Writes to a stream that other processes share, and that so cannot be made non-blocking. It needs
 * agent_init() to have run. Returns a count or a negative errno.
 */
ssize_t write_briefly(int fd, const void *data, size_t size);

#endif
