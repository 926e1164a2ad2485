#include "vmm/job/output.h"

#include "base/util.h"

void output_add(struct output_queue *queue, const void *data, size_t size)
{
	if (!size)
		return;
	/* Waiting until half is written keeps the moves cheaper than the writes. */
	if (queue->start && queue->start >= output_size(queue)) {
		memmove(queue->bytes, queue->bytes + queue->start, output_size(queue));
		queue->end -= queue->start;
		queue->start = 0;
	}
	if (queue->end + size > queue->capacity) {
		queue->capacity = 2 * (queue->end + size);
		queue->bytes = must(realloc(queue->bytes, queue->capacity));
	}
	memcpy(queue->bytes + queue->end, data, size);
	queue->end += size;
	queue->is_mid_line = queue->bytes[queue->end - 1] != '\n';
}

void output_clear(struct output_queue *queue)
{
	free(queue->bytes);
	*queue = (struct output_queue){ 0 };
}

void copy_printable(char *to, const char *from, size_t size, bool keep_lines)
{
	for (; size--; from++) {
		bool is_kept = (*from >= ' ' && *from <= '~') ||
			       (keep_lines && (*from == '\n' || *from == '\t'));

		if (*from != '\r')
			*to++ = is_kept ? *from : '?';
	}
	*to = '\0';
}
