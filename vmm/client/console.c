/* `console`: a guest's serial port on this terminal. */
#include <signal.h>
#include <sys/socket.h>
#include <termios.h>
#include <unistd.h>

#include "vmm/client/client.h"
#include "vmm/client/relay.h"
#include "vmm/client/remote.h"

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

static int relay_guest(int port_fd, struct remote *events, const char *name, struct error *error)
{
	struct crash_watch watch = { .events = events, .name = name };
	struct relay relay = { .fd = port_fd };
	int ret = thread_start(&watch.thread, THREAD_CONTROL, "events", watch_for_crash, &watch,
			       error);

	if (ret)
		return ret;
	guard_terminal();
	relay_run(&relay);
	/* A guest's SHUTDOWN is sent before its console ends, and can still be read after this. */
	shutdown(events->fd, SHUT_RD);
	thread_join(&watch.thread);
	if (relay.output_errno) {
		error_set(error, relay.output_errno, "cannot write the guest's output");
		return -EIO;
	}
	return watch.crashed ? fail(error, ECRASHED, "%s crashed", name) : 0;
}

static int attach(struct remote *port, struct remote *events, const char *name, struct error *error)
{
	json_t *args = name ? json_pack("{s:o}", "name", json_text(name)) : NULL, *guest = NULL;
	int ret = remote_call(port, "console", args, &guest, error);

	if (!ret)
		ret = relay_guest(port->fd, events, get_text(guest, "name"), error);
	json_decref(guest);
	return ret;
}

int cli_console(int argc, const char *const *argv, struct error *error)
{
	struct remote port, events;
	int ret = remote_connect(&events, argv[0], error);

	if (ret)
		return ret;
	ret = remote_connect(&port, argv[0], error);
	if (!ret) {
		ret = attach(&port, &events, argc > 1 ? argv[1] : NULL, error);
		remote_close(&port);
	}
	remote_close(&events);
	return ret;
}
