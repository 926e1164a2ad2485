#include "vmm/job/guest_watch.h"

#include <syslog.h>

#include "guest/agent/kernel_event.h"
#include "vmm/job/agent.h"

#define END_TIMEOUT_MS 10000
/* More than the pool keeps, so that a guest that never stops writing cannot hold the client. */
#define MAX_CATCH_UP_READS 32
#define PANIC_LINE "Kernel panic - not syncing"
#define HALT_LINE "---[ end " PANIC_LINE

void watch_prepare(const struct guest_watch *watch, struct pollfd fds[WATCH_NR_FDS])
{
	fds[0] = (struct pollfd){ watch->console, POLLIN, 0 };
	fds[1] = (struct pollfd){ watch->pool_has_gone ? -1 : watch->remote->fd, POLLIN, 0 };
}

const char *watch_tail_since(const struct guest_watch *watch, uint64_t position)
{
	const char *end = watch->tail + watch->tail_size;

	if (watch->nr_bytes - position <= WATCH_TAIL_BYTES)
		return end - (watch->nr_bytes - position);

	const char *line = strchr(end - WATCH_TAIL_BYTES, '\n');

	return line && line[1] ? line + 1 : end - WATCH_TAIL_BYTES;
}

static void take_line(struct guest_watch *watch)
{
	const char *text = watch->line;

	/* It may start with the time and the caller, each in brackets. */
	while (*text == '[' && strchr(text, ']'))
		text = strchr(text, ']') + 1;
	text += *text == ' ';

	enum kernel_event event = kernel_event_of(LOG_ERR, text);

	watch->shows_halt = strstr(text, HALT_LINE);
	if (event == KERNEL_OOPS || (event == KERNEL_LOCKUP && !watch->shown_error))
		watch->shown_error = event;
	if (watch->shows_halt || event == KERNEL_OOPS || event == KERNEL_LOCKUP)
		watch->alarm_end = watch->nr_bytes;
	if (!watch->shows_halt && strstr(text, PANIC_LINE)) {
		watch->panic_size = stpcpy(watch->panic, watch_tail_since(watch, 0)) - watch->panic;
		watch->panic_end = watch->nr_bytes;
	}
}

/* The text is a line, or a part of one. */
static void take_text(struct guest_watch *watch, const char *text, size_t size)
{
	bool ends_line = text[size - 1] == '\n';
	size_t in_line = MIN(size - ends_line, WATCH_LINE_BYTES - 1 - watch->line_size);

	if (watch->tail_size + size >= sizeof(watch->tail)) {
		memmove(watch->tail, watch->tail + watch->tail_size - WATCH_TAIL_BYTES,
			WATCH_TAIL_BYTES);
		watch->tail_size = WATCH_TAIL_BYTES;
	}
	*(char *)mempcpy(watch->tail + watch->tail_size, text, size) = '\0';
	watch->tail_size += size;
	if (watch->panic_size && watch->panic_end == watch->nr_bytes &&
	    watch->panic_size + size < sizeof(watch->panic)) {
		*(char *)mempcpy(watch->panic + watch->panic_size, text, size) = '\0';
		watch->panic_size += size;
		watch->panic_end += size;
	}
	watch->nr_bytes += size;
	*(char *)mempcpy(watch->line + watch->line_size, text, in_line) = '\0';
	watch->line_size = ends_line ? 0 : watch->line_size + in_line;
	if (ends_line)
		take_line(watch);
}

static void read_console(struct guest_watch *watch)
{
	char bytes[WATCH_TAIL_BYTES], printable[WATCH_TAIL_BYTES + 1];
	ssize_t size = read(watch->console, bytes, sizeof(bytes));

	if (size <= 0) {
		close(watch->console);
		watch->console = -1;
		return;
	}
	if (watch->echoes)
		write_briefly(STDOUT_FILENO, bytes, size);
	copy_printable(printable, bytes, size, true);
	for (const char *text = printable, *end; *text; text = end) {
		end = strchrnul(text, '\n');
		end += !!*end;
		take_text(watch, text, end - text);
	}
}

void watch_catch_up(struct guest_watch *watch)
{
	for (unsigned i = 0; i < MAX_CATCH_UP_READS &&
			     poll(&(struct pollfd){ watch->console, POLLIN, 0 }, 1, 0) > 0;
	     i++)
		read_console(watch);
}

static const char *describe_end(const char *reason)
{
	static const char *const texts[][2] = {
		{ "guest-shutdown", "it powered off" },
		{ "guest-reset", "it asked for a reset" },
		{ "host-signal", "its pool was ended by a signal" },
	};

	for (size_t i = 0; i < ARRAY_SIZE(texts); i++)
		if (!strcmp(reason, texts[i][0]))
			return texts[i][1];
	return "it was ended from the monitor";
}

void watch_take_event(struct guest_watch *watch, json_t *event)
{
	const char *name = get_text(event, "event");
	json_t *data = json_object_get(event, "data");
	const char *message = get_text(data, "message");

	if (get_number(data, "id") != watch->id)
		return;
	if (!strcmp(name, "STOP") || !strcmp(name, "RESUME"))
		watch->is_paused = !strcmp(name, "STOP");
	if (watch->warns && (!strcmp(name, "OUT_OF_MEMORY") || !strcmp(name, "BLOCK_IO_ERROR")))
		fprintf(stderr, "buddyvm: warning: %s: %s\n", get_text(data, "name"), message);
	if (!strcmp(name, "SHUTDOWN") || !strcmp(name, "RESET"))
		error_set(&watch->ending, 0, "%s",
			  *message ? message : describe_end(get_text(data, "reason")));
	if (!strcmp(name, "GUEST_PANICKED"))
		watch->has_panicked = !strcmp(get_text(data, "action"), "run");
	watch->has_ended |= !strcmp(name, "SHUTDOWN");
}

void watch_work(struct guest_watch *watch, const struct pollfd fds[WATCH_NR_FDS])
{
	if (fds[0].revents)
		read_console(watch);
	if (fds[1].revents) {
		json_t *event = remote_read(watch->remote);

		watch->pool_has_gone = !event;
		watch_take_event(watch, event);
		json_decref(event);
	}
}

static bool is_over(const struct guest_watch *watch)
{
	return watch->has_ended || watch->pool_has_gone;
}

static bool knows_all(const struct guest_watch *watch)
{
	if (is_over(watch))
		return watch->console < 0;
	return *watch->ending.text || (watch->has_panicked && watch->shows_halt);
}

static void wait_until(struct guest_watch *watch, bool (*condition)(const struct guest_watch *),
		       uint64_t deadline_ms)
{
	struct pollfd fds[WATCH_NR_FDS];

	while (!condition(watch) && now_ms() < deadline_ms) {
		watch_prepare(watch, fds);
		if (poll(fds, WATCH_NR_FDS, timeout_until(deadline_ms)) > 0)
			watch_work(watch, fds);
	}
}

void watch_wait_for_end(struct guest_watch *watch)
{
	wait_until(watch, knows_all, now_ms() + END_TIMEOUT_MS);
}

void watch_outlast(struct guest_watch *watch, uint64_t deadline_ms)
{
	wait_until(watch, is_over, deadline_ms);
}

bool watch_find_agent_error(const struct guest_watch *watch, struct error *agent_error)
{
	const char *line = strstr(watch->tail, "\n" AGENT_ERROR_PREFIX);

	if (line) {
		line += strlen("\n" AGENT_ERROR_PREFIX);
		error_set(agent_error, 0, "%.*s", (int)MIN(strcspn(line, "\n"), 300), line);
	}
	return line;
}

static void print_lines(const char *text)
{
	if (*text)
		fprintf(stderr, "%s%s", text, text[strlen(text) - 1] == '\n' ? "" : "\n");
}

void watch_print_tail(const struct guest_watch *watch, uint64_t position)
{
	if (watch->panic_end > position) {
		position = watch->panic_end;
		print_lines(watch->panic);
		if (watch->nr_bytes - position > WATCH_TAIL_BYTES)
			print_lines("[...]");
	}
	print_lines(watch_tail_since(watch, position));
}
