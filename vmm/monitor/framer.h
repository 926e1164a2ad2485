/*
 * The framer finds where each JSON request ends in a stream. QMP does not ask for newlines between
 * them.
 */
#ifndef VMM_MONITOR_FRAMER_H
#define VMM_MONITOR_FRAMER_H

#include <jansson.h>

#include "base/error.h"
#include "base/util.h"

#define MAX_REQUEST_BYTES (64 * KIB)
#define MAX_REQUEST_DEPTH 32
/* Between requests this byte means nothing; while one runs, it interrupts that one. */
#define INTERRUPT_BYTE 0x03

enum framer_skip {
	SKIP_NOTHING,
	SKIP_LINE,
	SKIP_TO_OBJECT /* or to the end of the line */
};

struct framer {
	size_t size;
	unsigned depth;
	char quote; /* that opened the string we are in, or 0 */
	bool escaped;
	enum framer_skip skip;
	char text[MAX_REQUEST_BYTES + 1];
};

void framer_reset(struct framer *framer);
/* Sets *request if this byte completes one. An error is reported once, at its first bad byte. */
int framer_feed(struct framer *framer, char byte, json_t **request, struct error *error);
/* Whether the bytes that follow a request interrupt it. Blanks may come first. */
bool framer_is_interrupt(const char *bytes, size_t size);

#endif
