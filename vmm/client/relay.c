#include "vmm/client/relay.h"

#include <poll.h>
#include <sys/socket.h>
#include <termios.h>
#include <unistd.h>

#include "base/thread.h"
#include "devices/console.h"
#include "vmm/client/client.h"

struct keyboard {
	bool open, is_terminal, escaping;
	struct termios saved;
};

bool in_background(void)
{
	pid_t foreground = tcgetpgrp(STDIN_FILENO);

	return foreground > 0 && foreground != getpgrp();
}

static void open_keyboard(struct keyboard *keyboard)
{
	*keyboard = (struct keyboard){ .open = !in_background() };
	keyboard->is_terminal = keyboard->open && !tcgetattr(STDIN_FILENO, &keyboard->saved);
	if (!keyboard->is_terminal)
		return;

	struct termios raw = keyboard->saved;

	cfmakeraw(&raw);
	/* For our own messages, and guests that send bare LF. */
	raw.c_oflag = keyboard->saved.c_oflag;
	tcsetattr(STDIN_FILENO, TCSANOW, &raw);
}

static enum escape read_keyboard(struct relay *relay, struct keyboard *keyboard)
{
	struct relay_buffer *in = &relay->in;
	/* A key at a time, so that what is typed after an escape stays for the monitor. */
	ssize_t n = read(STDIN_FILENO, in->bytes + in->size,
			 keyboard->is_terminal ? 1 : sizeof(in->bytes) - in->size);

	keyboard->open = n > 0 || (n < 0 && errno == EAGAIN);
	if (n <= 0)
		return ESCAPE_NONE;

	uint8_t key = in->bytes[in->size];
	bool escaped = keyboard->escaping;

	keyboard->escaping = keyboard->is_terminal && !escaped && key == ESCAPE_KEY;
	if (escaped && key == 'x')
		return ESCAPE_QUIT;
	if (escaped && key == 'c' && relay->in_process)
		return ESCAPE_SWITCH;
	if (escaped && (key == 'h' || key == '?'))
		fprintf(stderr, "\nCtrl-A x: %s; Ctrl-A Ctrl-A: send Ctrl-A\n",
			relay->in_process ? "quit; Ctrl-A c: switch between guest and monitor"
					  : "detach");
	else if (!keyboard->escaping)
		in->size += n;
	return ESCAPE_NONE;
}

/* Returns false if the other end will take no more. */
static bool advance(struct relay_buffer *buffer, ssize_t written)
{
	bool broken = written < 0 && errno != EAGAIN;

	buffer->done += MAX(written, 0);
	if (broken || buffer->done == buffer->size)
		buffer->done = buffer->size = 0;
	return !broken;
}

static enum escape copy(struct relay *relay, struct keyboard *keyboard)
{
	struct relay_buffer *in = &relay->in, *out = &relay->out;
	enum escape escape = ESCAPE_NONE;
	bool ended = false;

	while (!escape) {
		struct pollfd fds[] = {
			{ keyboard->open && in->size < sizeof(in->bytes) ? STDIN_FILENO : -1,
			  POLLIN, 0 },
			{ out->size ? STDOUT_FILENO : -1, POLLOUT, 0 },
			{ ended && out->size ? -1 : relay->fd,
			  (short)((out->size ? 0 : POLLIN) | (in->size ? POLLOUT : 0)), 0 },
		};

		if (!poll(fds, ARRAY_SIZE(fds),
			  ended && relay->in_process ? CONSOLE_TIMEOUT_MS : -1)) {
			log_line("nobody read the last of the guest's output, which is dropped");
			break;
		}
		ended |= fds[2].revents & POLLHUP;
		if (fds[1].revents && !advance(out, write(STDOUT_FILENO, out->bytes + out->done,
							  out->size - out->done))) {
			relay->output_errno = errno;
			return ESCAPE_QUIT;
		}
		if (fds[2].revents & POLLOUT)
			advance(in, send(relay->fd, in->bytes + in->done, in->size - in->done,
					 MSG_DONTWAIT | MSG_NOSIGNAL));
		if (fds[2].revents & POLLIN) {
			ssize_t n = read(relay->fd, out->bytes, sizeof(out->bytes));

			if (n <= 0)
				break;
			out->size = n;
		}
		if (fds[0].revents)
			escape = read_keyboard(relay, keyboard);
	}
	return escape;
}

enum escape relay_run(struct relay *relay)
{
	struct keyboard keyboard;

	open_keyboard(&keyboard);
	enum escape escape = copy(relay, &keyboard);

	if (keyboard.is_terminal)
		tcsetattr(STDIN_FILENO, TCSANOW, &keyboard.saved);
	if (escape == ESCAPE_QUIT && !relay->output_errno)
		putchar('\n');
	return escape;
}
