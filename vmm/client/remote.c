#include "vmm/client/remote.h"

#include <poll.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/file.h"
#include "vmm/monitor/framer.h"
#include "vmm/monitor/socket.h"

#define READ_BYTES (64 * KIB)
#define BAR_COLUMNS 40
#define GREETING_MS 10000

void remote_clear_interrupt(struct remote *remote)
{
	struct signalfd_siginfo signal;

	(void)!read(remote->interrupt_fd, &signal, sizeof(signal));
}

/* The first Ctrl-C asks the pool to stop the command. The second gives up waiting for that. */
static bool wait_readable(struct remote *remote)
{
	struct pollfd fds[] = { { remote->fd, POLLIN, 0 }, { remote->interrupt_fd, POLLIN, 0 } };
	const char interrupt = INTERRUPT_BYTE;

	while (poll(fds, ARRAY_SIZE(fds), -1) < 0 || fds[1].revents) {
		if (!fds[1].revents)
			continue;
		remote_clear_interrupt(remote);
		if (remote->interrupted)
			return false;
		remote->interrupted = true;
		send(remote->fd, &interrupt, 1, MSG_NOSIGNAL);
	}
	return true;
}

/* Reads no further than the end of the line, since a serial port's output may follow. */
json_t *remote_read(struct remote *remote)
{
	json_t *message = NULL;
	char *line = NULL, *end = NULL;
	size_t size = 0;

	while (!end && wait_readable(remote)) {
		line = must(realloc(line, size + READ_BYTES));
		ssize_t n = recv(remote->fd, line + size, READ_BYTES, MSG_PEEK);

		if (n <= 0)
			break;
		end = memchr(line + size, '\n', n);
		n = recv(remote->fd, line + size, end ? end + 1 - (line + size) : n, 0);
		size += MAX(n, 0);
	}
	if (end)
		message = json_loadb(line, size, 0, NULL);
	free(line);
	return message;
}

static void show_progress(struct remote *remote, const json_t *data)
{
	uint64_t total = MAX(get_number(data, "total"), 1);
	uint64_t done = MIN(get_number(data, "done"), total);
	char bar[BAR_COLUMNS + 1] = "";

	memset(bar, '#', done * BAR_COLUMNS / total);
	fprintf(stderr, "\r[%-*s] %3lu%%  Ctrl-C interrupts", BAR_COLUMNS, bar, done * 100 / total);
	remote->progress_shown = true;
}

static json_t *read_reply(struct remote *remote)
{
	json_t *message;

	while ((message = remote_read(remote)) && json_object_get(message, "event")) {
		if (!strcmp(get_text(message, "event"), "PROGRESS"))
			show_progress(remote, json_object_get(message, "data"));
		if (remote->events)
			json_array_append(remote->events, message);
		json_decref(message);
	}
	if (remote->progress_shown)
		fputs("\r\033[K", stderr);
	remote->progress_shown = false;
	return message;
}

static bool send_request(struct remote *remote, char *text, size_t size)
{
	unsigned count = remote->nr_descriptors;

	/* Under `run`, the seccomp filters allow send() but not sendmsg(). */
	if (!count)
		return send(remote->fd, text, size, MSG_NOSIGNAL) == (ssize_t)size;
	remote->nr_descriptors = 0;
	return send_descriptors(remote->fd, text, size, remote->descriptors, count);
}

int remote_call(struct remote *remote, const char *command, json_t *args, json_t **result,
		struct error *error)
{
	json_t *request = json_pack("{s:s, s:o*}", "execute", command, "arguments", args);
	char *text = must(json_dumps(request, 0));
	size_t size = strlen(text);
	json_t *reply = NULL;
	int ret = 0;

	remote->interrupted = false;
	if (size > MAX_REQUEST_BYTES)
		ret = fail(error, E2BIG, "the request is too long: the limit is %s",
			   SIZE_TEXT(MAX_REQUEST_BYTES));
	else if (!send_request(remote, text, size) || !(reply = read_reply(remote)))
		ret = fail(error, EPIPE,
			   remote->interrupted ? "gave up waiting for the pool"
					       : "the pool closed the connection");

	json_t *problem = json_object_get(reply, "error");

	if (problem)
		ret = fail(error, EIO, "%s", get_text(problem, "desc"));
	if (result)
		*result = json_incref(problem ? json_object_get(problem, "data")
					      : json_object_get(reply, "return"));
	json_decref(reply);
	json_decref(request);
	free(text);
	return ret;
}

int remote_open(struct remote *remote, int fd, struct error *error)
{
	struct pollfd input = { fd, POLLIN, 0 };
	int ret;

	*remote = (struct remote){ .fd = fd, .interrupt_fd = -1 };
	json_t *greeting = poll(&input, 1, GREETING_MS) > 0 ? remote_read(remote) : NULL;

	if (json_object_get(greeting, "error"))
		ret = fail(error, EIO, "%s", get_text(json_object_get(greeting, "error"), "desc"));
	else if (!json_object_get(greeting, "QMP"))
		ret = fail(error, EPROTO,
			   "no QMP greeting came from the socket; is it a pool's monitor?");
	else
		ret = remote_call(remote, "qmp_capabilities", NULL, NULL, error);
	if (!ret && isatty(STDERR_FILENO))
		ret = remote_call(remote, "watch-progress", NULL, NULL, error);
	json_decref(greeting);
	if (ret)
		remote_close(remote);
	return ret;
}

int remote_connect(struct remote *remote, const char *path, struct error *error)
{
	int fd, ret = socket_connect(path, &fd, error);

	return ret ? ret : remote_open(remote, fd, error);
}

void remote_close(struct remote *remote)
{
	close(remote->fd);
}

int remote_execute(struct remote *remote, const char *line, struct error *error)
{
	const struct command *command;
	json_t *args, *result;
	int ret = command_parse(line, &command, &args, error);

	if (ret || !command)
		return ret;
	ret = remote_call(remote, command->qmp, args, &result, error);
	if (result && remote->as_json && (!ret || json_array_size(result))) {
		json_dumpf(result, stdout, JSON_ENCODE_ANY);
		putchar('\n');
	} else if (result && command->print) {
		command->print(stdout, result);
	}
	json_decref(result);
	if (fflush(stdout) && !ret)
		return fail_errno(error, "cannot write the output");
	return !ret && !strcmp(command->qmp, "quit") ? -ESHUTDOWN : ret;
}
