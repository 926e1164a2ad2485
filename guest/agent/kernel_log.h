/*
 * Follows the kernel's log while a command runs, and sends the client a report of each error. Each
 * supervisor reads the log for itself, so all the commands that are running hear of an error.
 *
 * A report is the line that names the error, the few lines just before it, and those that follow
 * until an end marker or a pause.
 */
#ifndef GUEST_AGENT_KERNEL_LOG_H
#define GUEST_AGENT_KERNEL_LOG_H

#include "guest/agent/channel.h"

/* Of each kind. Further errors are only counted. */
#define KERNEL_LOG_MAX_REPORTS 5
#define KERNEL_LOG_NR_RECENT 20

struct log_line {
	uint64_t time_us;
	char text[1024];
};

/* Start with the first two fields set, and the others zero. */
struct kernel_log {
	int fd; /* gives one record for each read, and does not block; -1 if there is no log */
	struct channel *channel;
	uint32_t counts[NR_KERNEL_EVENTS];
	enum kernel_event current; /* whose lines are being read */
	unsigned nr_lines_left;    /* that may still be sent of those */
	uint64_t last_time_us;
	struct log_line
		recent[KERNEL_LOG_NR_RECENT]; /* a ring of the lines since the last report */
	uint64_t nr_recent;
};

/* Makes the agent's own device node for the log, since a command may remove or cover /dev/kmsg. */
void kernel_log_make_node(void);
/* Returns a descriptor that is past all that the kernel has logged so far, or -1 with errno. */
int kernel_log_open(void);
/* Reads a batch of records. */
void kernel_log_read(struct kernel_log *log);
/* Reads all that the kernel has logged, and waits briefly for the rest of a report. */
void kernel_log_drain(struct kernel_log *log);
/* Sends the latest lines that were in no report, to explain a time-out. */
void kernel_log_send_recent(struct kernel_log *log);
/* Has the kernel list the tasks that are in uninterruptible sleep, and sends that. */
void kernel_log_send_blocked(struct kernel_log *log);
/* Drains the log, sends the count of the errors that got no report, and closes it. */
void kernel_log_finish(struct kernel_log *log);

#endif
