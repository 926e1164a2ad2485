/* What waits to be written to the client's standard output or error. */
#ifndef VMM_JOB_OUTPUT_H
#define VMM_JOB_OUTPUT_H

#include <stdbool.h>
#include <stddef.h>

/* Start with all zero. */
struct output_queue {
	char *bytes;
	size_t capacity;
	size_t start, end; /* of the bytes that are not yet written */
	bool is_mid_line;  /* the last byte that was added is no newline */
};

static inline size_t output_size(const struct output_queue *queue)
{
	return queue->end - queue->start;
}

void output_add(struct output_queue *queue, const void *data, size_t size);
void output_clear(struct output_queue *queue);

/* Copies a guest's text, with '?' for what could control a terminal. */
void copy_printable(char *to, const char *from, size_t size, bool keep_lines);

#endif
