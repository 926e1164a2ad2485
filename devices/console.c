#include "devices/console.h"

#include <poll.h>
#include <unistd.h>

#include "base/thread.h"

/* Output comes a byte at a time. A reader that has just had some looks again after this long. */
#define BATCH_MS 2
#define INPUT_RETRY_MS 5
#define CHUNK_BYTES 4096
/* Room for the stack trace that follows a panic's first line. */
#define PANIC_BYTES (16 * KIB)

struct console_reader {
	struct console_reader *next;
	uint64_t position, progress_ms, nr_dropped;
	enum console_direction direction;
	int doorbell;
	bool asleep; /* it waits for its doorbell, and not just for BATCH_MS */
};

struct chunk {
	uint8_t bytes[CHUNK_BYTES];
	size_t done, size;
};

/* When the guest may stop waiting for its readers; 0 if none is a whole history behind. */
static uint64_t readers_deadline(const struct console *console)
{
	uint64_t deadline_ms = 0;

	for (const struct console_reader *reader = console->readers; reader; reader = reader->next)
		if (console->written - reader->position >= CONSOLE_HISTORY_BYTES)
			deadline_ms = MAX(deadline_ms, reader->progress_ms + CONSOLE_TIMEOUT_MS);
	return deadline_ms;
}

static void wake_readers(struct console *console)
{
	for (struct console_reader *reader = console->readers; reader; reader = reader->next) {
		if (reader->asleep || console->ended[reader->direction])
			doorbell_ring(reader->doorbell);
		reader->asleep = false;
	}
}

static void transmit(struct uart *uart, uint8_t byte)
{
	struct console *console = container_of(uart, struct console, uart);

	pthread_mutex_lock(&console->lock);
	uint64_t deadline_ms = readers_deadline(console);

	while (deadline_ms && now_ms() < deadline_ms) {
		cond_wait_until(&console->consumed, &console->lock, deadline_ms);
		deadline_ms = readers_deadline(console);
	}
	console->history[console->written++ % CONSOLE_HISTORY_BYTES] = byte;
	wake_readers(console);
	pthread_mutex_unlock(&console->lock);
}

int console_create(struct console **created, struct error *error)
{
	int irq_doorbell, ret = doorbell_create(&irq_doorbell, error);

	if (ret)
		return ret;

	struct console *console = zalloc(sizeof(*console));

	console->uart.irq_doorbell = irq_doorbell;
	console->uart.transmit = transmit;
	console->history = must(malloc(CONSOLE_HISTORY_BYTES));
	console->refs = 1;
	*created = console;
	return 0;
}

struct console *console_get(struct console *console)
{
	console->refs++;
	return console;
}

void console_put(struct console *console)
{
	if (--console->refs)
		return;
	close(console->uart.irq_doorbell);
	free(console->history);
	free(console);
}

void console_end(struct console *console, enum console_direction direction)
{
	pthread_mutex_lock(&console->lock);
	console->ended[direction] = true;
	wake_readers(console);
	pthread_mutex_unlock(&console->lock);
}

bool console_shows_panic(struct console *console)
{
	char tail[PANIC_BYTES + 1];
	const char *panic = NULL;
	size_t size = 0;

	pthread_mutex_lock(&console->lock);
	for (uint64_t i = MAX(console->judged, excess(console->written, PANIC_BYTES));
	     i < console->written; i++) {
		tail[size] = (char)console->history[i % CONSOLE_HISTORY_BYTES];
		size += !!tail[size];
	}
	console->judged = console->written;
	pthread_mutex_unlock(&console->lock);
	tail[size] = '\0';
	for (const char *next = tail; (next = strstr(next, "Kernel panic - not syncing")); next++)
		panic = next;
	/* An orderly restart announces itself, so the line was only a program's output. */
	return panic && !strstr(panic, "reboot: Restarting system");
}

/* Refills an empty chunk. Returns whether the guest has ended. */
static bool take_output(struct console *console, struct console_reader *reader, struct chunk *out)
{
	pthread_mutex_lock(&console->lock);
	if (out->done == out->size) {
		bool idle = !out->size;
		uint64_t lost = excess(console->written, reader->position + CONSOLE_HISTORY_BYTES);

		reader->nr_dropped += lost;
		reader->position += lost;
		out->done = 0;
		out->size = MIN(console->written - reader->position, CHUNK_BYTES);
		for (size_t i = 0; i < out->size; i++)
			out->bytes[i] =
				console->history[reader->position++ % CONSOLE_HISTORY_BYTES];
		reader->progress_ms = now_ms();
		reader->asleep = idle && !out->size;
		pthread_cond_broadcast(&console->consumed);
	}
	bool ended = console->ended[reader->direction];

	pthread_mutex_unlock(&console->lock);
	return ended;
}

/* Returns whether the port has taken all of the chunk. */
static bool feed(struct console *console, struct chunk *in)
{
	in->done += uart_receive(&console->uart, in->bytes + in->done, in->size - in->done);
	return in->done == in->size;
}

/* Returns false at the end of the input. */
static bool refill(struct chunk *in, int fd)
{
	ssize_t n = read(fd, in->bytes, CHUNK_BYTES);

	in->done = 0;
	in->size = MAX(n, 0);
	return n > 0 || (n < 0 && errno == EAGAIN);
}

/* Runs until the guest has ended or the other side has gone. Input may be left in the chunk. */
static int pump(struct console *console, struct console_reader *reader, int fd, struct chunk *in)
{
	bool reading = reader->direction == CONSOLE_BOTH_WAYS;
	struct chunk out = { .size = 0 };

	for (;;) {
		bool had_output = out.size, ended = take_output(console, reader, &out);
		uint64_t give_up_ms = reader->progress_ms + CONSOLE_TIMEOUT_MS;
		int timeout_ms = had_output && !out.size ? BATCH_MS : -1;

		if (ended && !out.size)
			return 0;
		if (ended && now_ms() >= give_up_ms) {
			reader->nr_dropped +=
				out.size - out.done + console->written - reader->position;
			return 0;
		}
		if (ended)
			timeout_ms = timeout_until(give_up_ms);
		if (!feed(console, in))
			timeout_ms = INPUT_RETRY_MS;

		short events =
			(reading && in->done == in->size ? POLLIN : 0) | (out.size ? POLLOUT : 0);
		struct pollfd fds[] = { { fd, events, 0 }, { reader->doorbell, POLLIN, 0 } };

		poll(fds, ARRAY_SIZE(fds), timeout_ms);
		if (fds[0].revents & (POLLHUP | POLLERR))
			return 0;
		if (fds[1].revents)
			doorbell_clear(reader->doorbell);
		if (fds[0].revents & POLLIN)
			reading = refill(in, fd);
		if (fds[0].revents & POLLOUT) {
			ssize_t n = write(fd, out.bytes + out.done, out.size - out.done);

			if (n < 0 && errno != EAGAIN)
				return errno == EPIPE ? 0 : negative_errno();
			out.done += MAX(n, 0);
		}
	}
}

static bool has_ended(struct console *console)
{
	pthread_mutex_lock(&console->lock);
	bool ended = console->ended[CONSOLE_BOTH_WAYS];

	pthread_mutex_unlock(&console->lock);
	return ended;
}

/* What a client sent before it left is still the guest's, as long as the guest keeps reading. */
static void deliver_rest(struct console *console, int fd, struct chunk *in)
{
	do {
		uint64_t deadline_ms = now_ms() + CONSOLE_TIMEOUT_MS;

		while (!feed(console, in)) {
			if (has_ended(console) || now_ms() >= deadline_ms)
				return;
			poll(NULL, 0, INPUT_RETRY_MS);
		}
	} while (!has_ended(console) && refill(in, fd) && in->size);
}

static void add_reader(struct console *console, struct console_reader *reader)
{
	pthread_mutex_lock(&console->lock);
	reader->position = MAX(reader->position, excess(console->written, CONSOLE_HISTORY_BYTES));
	reader->next = console->readers;
	console->readers = reader;
	pthread_mutex_unlock(&console->lock);
}

static void remove_reader(struct console *console, struct console_reader *reader)
{
	struct console_reader **link = &console->readers;

	pthread_mutex_lock(&console->lock);
	while (*link != reader)
		link = &(*link)->next;
	*link = reader->next;
	pthread_cond_broadcast(&console->consumed);
	pthread_mutex_unlock(&console->lock);
}

int console_pump(struct console *console, int fd, enum console_direction direction,
		 uint64_t *position, struct error *error)
{
	struct console_reader reader = { .position = *position,
					 .progress_ms = now_ms(),
					 .direction = direction };
	int ret = doorbell_create(&reader.doorbell, error);
	struct chunk in = { .size = 0 };

	if (ret)
		return ret;
	add_reader(console, &reader);
	ret = pump(console, &reader, fd, &in);
	remove_reader(console, &reader);
	close(reader.doorbell);
	*position = reader.position;

	if (direction == CONSOLE_BOTH_WAYS)
		deliver_rest(console, fd, &in);
	if (ret)
		error_set(error, -ret, "cannot write the serial output");
	else if (reader.nr_dropped)
		ret = fail(error, ENOBUFS,
			   "%lu bytes of serial output were not read in time, and were dropped",
			   reader.nr_dropped);
	return ret;
}
