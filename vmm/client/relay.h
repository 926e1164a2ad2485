/*
 * The relay copies between standard input and output and a guest's serial port. On a terminal, keys
 * go to the guest as they are typed, and Ctrl-A starts an escape. From a pipe, every byte is the
 * guest's.
 */
#ifndef VMM_CLIENT_RELAY_H
#define VMM_CLIENT_RELAY_H

#include <limits.h>

#include "base/util.h"

#define ESCAPE_KEY 0x01

enum escape {
	ESCAPE_NONE,   /* the other side has ended */
	ESCAPE_SWITCH, /* Ctrl-A c */
	ESCAPE_QUIT,   /* Ctrl-A x */
};

struct relay_buffer {
	uint8_t bytes[PIPE_BUF]; /* no more than a pipe that is ready takes without blocking */
	size_t done, size;
};

struct relay {
	int fd;
	bool in_process;  /* under `run`: it can switch to the monitor, and must not linger */
	int output_errno; /* not 0 if it quit because standard output failed */
	struct relay_buffer in, out;
};

enum escape relay_run(struct relay *relay);
/* A job in the background would be stopped for reading the terminal, or changing its settings. */
bool in_background(void);

#endif
