/*
 * The host's end of a guest's serial port: its recent output, and any number of readers.
 *
 * The guest waits for a reader that is a whole history behind, but only while that reader makes
 * progress. One that has stalled loses the oldest output instead.
 * A console outlives its guest until the last reader has had everything.
 */
#ifndef DEVICES_CONSOLE_H
#define DEVICES_CONSOLE_H

#include <stdatomic.h>

#include "base/error.h"
#include "devices/uart.h"

#define CONSOLE_HISTORY_BYTES (64 * KIB)
/* After this long without progress, a reader, or a guest that has input waiting, has stalled. */
#define CONSOLE_TIMEOUT_MS 5000

enum console_direction {
	CONSOLE_OUTPUT_ONLY,
	CONSOLE_BOTH_WAYS
};

struct console {
	struct uart uart;
	_Atomic unsigned refs;

	pthread_mutex_t lock;
	pthread_cond_t consumed;
	uint8_t *history; /* a ring */
	uint64_t written; /* bytes, since the console was created */
	uint64_t judged;  /* as written, when console_shows_panic() last looked */
	struct console_reader *readers;
	bool ended[CONSOLE_BOTH_WAYS + 1]; /* for the readers of each direction */
};

int console_create(struct console **created, struct error *error);
struct console *console_get(struct console *console);
void console_put(struct console *console);
/* Ends the output: the readers of this direction finish. */
void console_end(struct console *console, enum console_direction direction);

/* Whether the output ends with a panic of Linux's. Each byte is examined only once. */
bool console_shows_panic(struct console *console);

/*
 * Copies between the port and a non-blocking descriptor, until either ends. It starts at *position
 * in the output, or where the history does, and leaves there how far it came. It fails if output
 * was lost.
 */
int console_pump(struct console *console, int fd, enum console_direction direction,
		 uint64_t *position, struct error *error);

#endif
