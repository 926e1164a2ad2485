#include "vmm/job/guest_watch.h"

#include "vmm/job/agent.h"

#define END_TIMEOUT_MS 10000

void watch_prepare(const struct guest_watch *watch, struct pollfd fds[WATCH_NR_FDS])
{
	fds[0] = (struct pollfd){ watch->console, POLLIN, 0 };
	fds[1] = (struct pollfd){ watch->pool_has_gone ? -1 : watch->remote->fd, POLLIN, 0 };
}

static void read_console(struct guest_watch *watch)
{
	char bytes[WATCH_TAIL_BYTES];
	ssize_t size = read(watch->console, bytes, sizeof(bytes));

	if (size <= 0) {
		close(watch->console);
		watch->console = -1;
		return;
	}
	if (watch->echoes)
		write_briefly(STDOUT_FILENO, bytes, size);
	if (watch->tail_size > WATCH_TAIL_BYTES) {
		memmove(watch->tail, watch->tail + watch->tail_size - WATCH_TAIL_BYTES,
			WATCH_TAIL_BYTES);
		watch->tail_size = WATCH_TAIL_BYTES;
	}
	copy_printable(watch->tail + watch->tail_size, bytes, size, true);
	watch->tail_size += strlen(watch->tail + watch->tail_size);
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

static bool knows_all(const struct guest_watch *watch)
{
	if (watch->has_ended || watch->pool_has_gone)
		return watch->console < 0;
	return *watch->ending.text;
}

void watch_wait_for_end(struct guest_watch *watch)
{
	uint64_t deadline_ms = now_ms() + END_TIMEOUT_MS;
	struct pollfd fds[WATCH_NR_FDS];

	while (!knows_all(watch) && now_ms() < deadline_ms) {
		watch_prepare(watch, fds);
		if (poll(fds, WATCH_NR_FDS, timeout_until(deadline_ms)) > 0)
			watch_work(watch, fds);
	}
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

void watch_print_tail(const struct guest_watch *watch)
{
	const char *start = watch->tail + excess(watch->tail_size, WATCH_TAIL_BYTES);

	if (start > watch->tail && strchr(start, '\n'))
		start = strchr(start, '\n') + 1;
	if (*start)
		fprintf(stderr, "%s%s", start,
			watch->tail[watch->tail_size - 1] == '\n' ? "" : "\n");
}
