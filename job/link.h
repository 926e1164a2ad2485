/*
 * The client's end of the stream to an agent: it carries the command's streams, signals and status.
 * The agent is the guest's, and may say anything.
 */
#ifndef JOB_LINK_H
#define JOB_LINK_H

#include "base/error.h"
#include "base/util.h"
#include "guest/agent/channel.h"

#define LINK_NR_FDS 3

enum link_state {
	LINK_CONNECTING,
	LINK_READY, /* for the job. The caller sends it, and sets the next state */
	LINK_STARTING,
	LINK_RUNNING,
	/* The ends: */
	LINK_EXITED, /* with a status */
	LINK_FAILED, /* with an error */
	LINK_LOST,
};

struct link {
	struct channel channel;
	enum link_state state;
	int streams[3]; /* the client's own; -1 for one that is not used, or no more */
	size_t input_credit;
	struct message output; /* what is left to write of it */
	unsigned nr_unanswered_signals;
	int status;
	struct error error;
};

/* Takes over socket. SIGPIPE must be ignored, and SIGALRM is the link's. */
void link_init(struct link *link, int socket, const int streams[3]);
/* Fills fds for poll(), after which link_work() does what is possible. It never waits for long. */
void link_prepare(const struct link *link, struct pollfd fds[LINK_NR_FDS]);
void link_work(struct link *link, const struct pollfd fds[LINK_NR_FDS]);
void link_send_signal(struct link *link, int number);

/*
 * For a stream that other processes share, and so cannot be made non-blocking. Needs a link.
 * Returns a count or a negative errno.
 */
ssize_t write_briefly(int fd, const void *data, size_t size);
/* Copies a guest's text, with '?' for what could control a terminal. */
void copy_printable(char *to, const char *from, size_t size, bool keep_lines);

#endif
