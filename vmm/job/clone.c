#include "vmm/job/clone.h"

#include <sys/wait.h>
#include <unistd.h>

#include "guest/agent/channel.h"

struct clone_message clone_message_for(const struct vm_config *vm)
{
	return (struct clone_message){ vm->serial == SERIAL_STDIO || vm->serial == SERIAL_FILE,
				       vm->continue_on_panic };
}

/* Returns false if the agent has gone. */
static bool exchange(struct channel *channel, struct message *answer)
{
	channel_flush(channel);
	while (!channel_next(channel, answer)) {
		if (channel->ended)
			return false;
		poll(&(struct pollfd){ channel->fd, POLLIN, 0 }, 1, -1);
		channel_fill(channel);
	}
	return true;
}

static void send_to_agent(int socket, struct clone_message clone)
{
	static struct channel channel;
	struct message answer;

	channel.fd = dup2(socket, STDIN_FILENO);
	closefrom(STDIN_FILENO + 1);
	if (!exchange(&channel, &answer) || message_number(&answer) < 2)
		return;
	channel_send(&channel, MESSAGE_CLONE, &clone, sizeof(clone));
	exchange(&channel, &answer);
}

int clone_start_sender(struct request *request, const struct vm_config *vm, struct error *error)
{
	int socket, status = 0;

	if (!vm->from || !vm->has_agent)
		return 0;

	int ret = request_add_socket(request, "agent", SOCK_STREAM, &socket, error);

	if (ret)
		return ret;

	pid_t child = fork();

	/* The sender is a grandchild, since the pool's process never waits for children. */
	if (!child) {
		child = fork();
		if (!child)
			send_to_agent(socket, clone_message_for(vm));
		_exit(child < 0);
	}
	close(socket);
	if (child > 0)
		waitpid(child, &status, 0);
	return child < 0 || status ? fail(error, EAGAIN, "cannot start a process") : 0;
}
