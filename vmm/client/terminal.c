#include "vmm/client/terminal.h"

#include <fcntl.h>
#include <sys/socket.h>
#include <unistd.h>

#include "vmm/client/client.h"
#include "vmm/client/relay.h"
#include "vmm/client/shell.h"

static int connect_inside(struct monitor *monitor, int *fd, struct error *error)
{
	int pair[2];

	if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, pair))
		return fail_errno(error, "socketpair");
	fcntl(pair[1], F_SETFL, O_NONBLOCK);
	monitor_add_client(monitor, pair[1], NULL);
	*fd = pair[0];
	return 0;
}

static enum escape enter_monitor(struct terminal *terminal, struct shell *shell)
{
	struct remote remote;
	struct error error;
	int fd;

	if (connect_inside(terminal->monitor, &fd, &error) || remote_open(&remote, fd, &error)) {
		log_line(error.text);
		return ESCAPE_SWITCH;
	}
	remote.interrupt_fd = terminal->interrupt_doorbell;
	putchar('\n');
	terminal->in_monitor = true;
	enum escape escape = shell_run(shell, &remote);

	terminal->in_monitor = false;
	remote_close(&remote);
	return escape;
}

static void terminal_main(void *argument)
{
	struct terminal *terminal = argument;
	struct shell shell = { .shares_terminal = true, .end_fd = terminal->serial_fd };
	struct relay relay = { .fd = terminal->serial_fd, .in_process = true };
	enum escape escape;

	while ((escape = relay_run(&relay)) == ESCAPE_SWITCH) {
		escape = enter_monitor(terminal, &shell);
		if (escape == ESCAPE_QUIT)
			break;
	}
	if (escape == ESCAPE_QUIT)
		doorbell_ring(terminal->monitor->exit_doorbell);
	terminal->output_errno = relay.output_errno;
	shell_clear(&shell);
	close(terminal->serial_fd);
}

int terminal_start(struct terminal *terminal, struct monitor *monitor, struct error *error)
{
	int ret = doorbell_create(&terminal->interrupt_doorbell, error);

	terminal->monitor = monitor;
	if (!ret)
		ret = thread_start(&terminal->thread, THREAD_CONTROL, "terminal", terminal_main,
				   terminal, error);
	return ret;
}

bool terminal_interrupt(struct terminal *terminal)
{
	bool in_monitor = terminal->in_monitor;

	if (in_monitor)
		doorbell_ring(terminal->interrupt_doorbell);
	return in_monitor;
}

int terminal_finish(struct terminal *terminal, struct error *error)
{
	thread_join(&terminal->thread);
	if (terminal->monitor)
		close_fd(terminal->interrupt_doorbell);
	if (terminal->output_errno)
		error_set(error, terminal->output_errno, "cannot write the guest's output");
	return -terminal->output_errno;
}
