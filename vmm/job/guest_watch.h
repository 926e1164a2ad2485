/*
 * A client watches its guest's console and the pool's events, to explain failures that the agent
 * cannot report.
 */
#ifndef VMM_JOB_GUEST_WATCH_H
#define VMM_JOB_GUEST_WATCH_H

#include <poll.h>

#include "guest/agent/protocol.h"
#include "vmm/client/remote.h"

#define WATCH_NR_FDS 2
#define WATCH_TAIL_BYTES (8 * KIB)
#define WATCH_LINE_BYTES 256

struct guest_watch {
	struct remote *remote;
	uint64_t id;
	int console; /* -1 once it has ended */
	bool echoes; /* copies the kernel's output to ours */
	bool warns;  /* prints pauses and disk errors, since the pool's log is elsewhere */
	bool is_paused, has_ended, pool_has_gone;
	struct error ending; /* why it ended or restarted, if it has */
	bool has_panicked;   /* and --on-panic continue keeps it */

	/* The console's output, made printable. A program in the guest can write there too. */
	uint64_t nr_bytes;
	size_t tail_size;
	char tail[2 * WATCH_TAIL_BYTES + 1];
	size_t line_size;
	char line[WATCH_LINE_BYTES]; /* the start of the line that is being read */
	/* A lock-up or an oops that a line has told of. The caller clears it. */
	enum kernel_event shown_error;
	bool shows_halt;    /* the last line is that of a panic that does not reboot */
	uint64_t alarm_end; /* nr_bytes after the last line that set either */
	/* Around the latest panic's first line, which a long trace pushes out of tail: */
	uint64_t panic_end; /* nr_bytes at its end */
	size_t panic_size;
	char panic[2 * WATCH_TAIL_BYTES + 1];
};

void watch_prepare(const struct guest_watch *watch, struct pollfd fds[WATCH_NR_FDS]);
void watch_work(struct guest_watch *watch, const struct pollfd fds[WATCH_NR_FDS]);
/* Reads what the console has now. A new client gets its past output first. */
void watch_catch_up(struct guest_watch *watch);
void watch_take_event(struct guest_watch *watch, json_t *event);
/*
 * After the agent's connection is lost: waits a little for the reason, and for the kernel's last
 * output.
 */
void watch_wait_for_end(struct guest_watch *watch);
/* Returns when the guest has ended, or at the deadline. */
void watch_outlast(struct guest_watch *watch, uint64_t deadline_ms);

/* Whether an agent that could not start has said why. */
bool watch_find_agent_error(const struct guest_watch *watch, struct error *agent_error);
/* The console's last lines, but none from before nr_bytes had this value. */
const char *watch_tail_since(const struct guest_watch *watch, uint64_t position);
/* Prints those. A panic's first lines are printed too, however much has followed them. */
void watch_print_tail(const struct guest_watch *watch, uint64_t position);

#endif
