/* `console` and `monitor`: clients of a running pool. */
#include <signal.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <termios.h>
#include <unistd.h>

#include "vmm/cli/cli.h"
#include "vmm/cli/shell.h"

#define SCRIPT_LINE_BYTES 8192

static struct termios settings_at_start;

static void restore_terminal_and_die(int number)
{
	tcsetattr(STDIN_FILENO, TCSANOW, &settings_at_start);
	signal(number, SIG_DFL);
	raise(number);
}

static void guard_terminal(void)
{
	if (in_background() || tcgetattr(STDIN_FILENO, &settings_at_start))
		return;
	signal(SIGINT, restore_terminal_and_die);
	signal(SIGTERM, restore_terminal_and_die);
	signal(SIGPIPE, restore_terminal_and_die);
	fputs("Connected; Ctrl-A x detaches.\n", stderr);
}

/* Reads events as they come, since the pool disconnects a client that lets them pile up. */
struct crash_watch {
	struct thread thread;
	struct remote *events;
	const char *name;
	bool crashed;
};

static void watch_for_crash(void *argument)
{
	struct crash_watch *watch = argument;

	for (json_t *event; (event = remote_read(watch->events)); json_decref(event)) {
		json_t *data = json_object_get(event, "data");

		watch->crashed |= !strcmp(get_text(data, "name"), watch->name) &&
				  !strcmp(get_text(data, "reason"), "guest-panic");
	}
}

static enum status relay_guest(int port_fd, struct remote *events, const char *name,
			       struct error *error)
{
	struct crash_watch watch = { .events = events, .name = name };
	struct relay relay = { .fd = port_fd };

	if (thread_start(&watch.thread, THREAD_CONTROL, "events", watch_for_crash, &watch, error))
		return STATUS_FAILED;
	guard_terminal();
	relay_run(&relay);
	/* A guest's SHUTDOWN is sent before its console ends, and can still be read after this. */
	shutdown(events->fd, SHUT_RD);
	thread_join(&watch.thread);
	if (relay.output_errno) {
		error_set(error, relay.output_errno, "cannot write the guest's output");
		return STATUS_FAILED;
	}
	if (watch.crashed) {
		error_set(error, 0, "%s crashed", name);
		return STATUS_CRASHED;
	}
	return STATUS_DONE;
}

static enum status attach(struct remote *port, struct remote *events, const char *name,
			  struct error *error)
{
	json_t *args = name ? json_pack("{s:o}", "name", json_text(name)) : NULL, *guest = NULL;
	enum status status = STATUS_FAILED;

	if (!remote_call(port, "console", args, &guest, error))
		status = relay_guest(port->fd, events, get_text(guest, "name"), error);
	json_decref(guest);
	return status;
}

enum status cli_console(int argc, const char *const *argv, struct error *error)
{
	enum status status = STATUS_FAILED;
	struct remote port, events;

	if (remote_connect(&events, argv[0], error))
		return STATUS_FAILED;
	if (!remote_connect(&port, argv[0], error)) {
		status = attach(&port, &events, argc > 1 ? argv[1] : NULL, error);
		remote_close(&port);
	}
	remote_close(&events);
	return status;
}

/* Takes LF, CRLF and CR, and the UTF-16 that Windows writes, as far as commands need it: ASCII. */
static bool read_script_line(char line[SCRIPT_LINE_BYTES], int *previous)
{
	size_t size = 0;
	int byte;

	while ((byte = getchar()) != EOF) {
		if (byte == 0 || byte == 0xfe || byte == 0xff)
			continue;

		bool second_half = byte == '\n' && *previous == '\r';

		*previous = byte;
		if (second_half)
			continue;
		if (byte == '\n' || byte == '\r')
			break;
		if (size + 1 < SCRIPT_LINE_BYTES)
			line[size++] = (char)byte;
	}
	line[size] = '\0';
	return size || byte != EOF;
}

/* Goes on after a command has failed, as a shell does. */
static enum status run_script(struct remote *remote)
{
	enum status status = STATUS_DONE;
	char line[SCRIPT_LINE_BYTES];
	int previous = EOF, ret = 0;
	struct error error;

	for (unsigned number = 1;
	     ret != -EPIPE && ret != -ESHUTDOWN && read_script_line(line, &previous); number++) {
		ret = remote_execute(remote, line, &error);
		if (ret && ret != -ESHUTDOWN) {
			fprintf(stderr, "buddyvm: line %u: %s\n", number, error.text);
			status = STATUS_FAILED;
		}
	}
	return status;
}

/* In a script Ctrl-C just ends us, and the closed socket interrupts the command. */
static void catch_interrupts(struct remote *remote)
{
	sigset_t interrupt;

	sigemptyset(&interrupt);
	sigaddset(&interrupt, SIGINT);
	sigprocmask(SIG_BLOCK, &interrupt, NULL);
	remote->interrupt_fd = signalfd(-1, &interrupt, SFD_CLOEXEC);
}

static enum status use_monitor(struct remote *remote, const char *line, struct error *error)
{
	struct shell shell = { .end_fd = -1 };

	if (!*line && !isatty(STDIN_FILENO))
		return run_script(remote);
	catch_interrupts(remote);
	if (*line) {
		int ret = remote_execute(remote, line, error);

		return ret && ret != -ESHUTDOWN ? STATUS_FAILED : STATUS_DONE;
	}
	shell_run(&shell, remote);
	shell_clear(&shell);
	return STATUS_DONE;
}

enum status cli_monitor(int argc, const char *const *argv, struct error *error)
{
	enum status status = STATUS_USAGE;
	const char *path = NULL, *unknown = NULL;
	bool as_json = false;
	struct remote remote;
	char *line;
	size_t size;
	FILE *words = must(open_memstream(&line, &size));

	for (int i = 0; i < argc; i++) {
		if (!strcmp(argv[i], "--json"))
			as_json = true;
		else if (argv[i][0] == '-' && !ftell(words))
			unknown = argv[i];
		else if (!path)
			path = argv[i];
		else
			fprintf(words, "%s ", argv[i]);
	}
	fclose(words);
	if (unknown) {
		error_set(error, 0, "unknown option %.40s; did you mean --json?", unknown);
	} else if (!path) {
		error_set(error, 0,
			  "the socket is missing: buddyvm monitor SOCKET [--json] [COMMAND...]");
	} else if (remote_connect(&remote, path, error)) {
		status = STATUS_FAILED;
	} else {
		remote.as_json = as_json;
		status = use_monitor(&remote, line, error);
		remote_close(&remote);
	}
	free(line);
	return status;
}
