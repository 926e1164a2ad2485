/* The pool's log, on standard error. */
#include <limits.h>
#include <poll.h>
#include <unistd.h>

#include "base/thread.h"
#include "vmm/client/client.h"

#define BURST_MESSAGES 100
#define MS_PER_MESSAGE 1000

void log_line(const char *text)
{
	static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
	/*
	 * Each message moves this time on by MS_PER_MESSAGE. It may be ahead of the clock by one
	 * burst.
	 */
	static uint64_t paid_until_ms;
	static uint64_t nr_dropped;
	struct pollfd output = { STDERR_FILENO, POLLOUT, 0 };
	char line[PIPE_BUF];
	int size = 0;

	pthread_mutex_lock(&lock);
	paid_until_ms = MAX(paid_until_ms, now_ms());
	if (paid_until_ms > now_ms() + (uint64_t)BURST_MESSAGES * MS_PER_MESSAGE ||
	    poll(&output, 1, 0) != 1) {
		nr_dropped++;
	} else {
		if (nr_dropped)
			size = snprintf(line, sizeof(line), "buddyvm: (%lu messages dropped)\n",
					nr_dropped);
		size += snprintf(line + size, sizeof(line) - size, "buddyvm: %.4000s\n", text);
		nr_dropped = write(STDERR_FILENO, line, size) != size;
		paid_until_ms += MS_PER_MESSAGE;
	}
	pthread_mutex_unlock(&lock);
}
