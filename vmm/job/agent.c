#include "vmm/job/agent.h"

#include <signal.h>
#include <sys/time.h>
#include <unistd.h>

#define WRITE_TIMEOUT_US 100000
/* Beyond the window, an agent sends only reports, and what a command left in its pipes. */
#define MAX_QUEUED_BYTES (2 * OUTPUT_WINDOW_BYTES)

/* The signal only has to interrupt a write. */
static void on_alarm(int number)
{
	(void)number;
}

void agent_init(struct agent_connection *agent, int socket, const int streams[3])
{
	*agent = (struct agent_connection){ .channel.fd = socket,
					    .input_credit = INPUT_WINDOW_BYTES };
	agent->kernel.queue = &agent->outputs[1];
	memcpy(agent->streams, streams, sizeof(agent->streams));
	sigaction(SIGALRM, &(struct sigaction){ .sa_handler = on_alarm }, NULL);
}

void agent_close(struct agent_connection *agent)
{
	channel_close(&agent->channel);
	output_clear(&agent->outputs[0]);
	output_clear(&agent->outputs[1]);
}

static size_t queued_bytes(const struct agent_connection *agent)
{
	return output_size(&agent->outputs[0]) + output_size(&agent->outputs[1]);
}

bool agent_is_heard(const struct agent_connection *agent)
{
	return agent->state < AGENT_EXITED && !agent->is_holding &&
	       queued_bytes(agent) < MAX_QUEUED_BYTES;
}

void agent_prepare(const struct agent_connection *agent, struct pollfd fds[AGENT_NR_FDS])
{
	bool takes_input =
		agent->state == AGENT_RUNNING && agent->input_credit && !agent->channel.out_size;

	fds[0] = channel_events(&agent->channel, agent_is_heard(agent));
	fds[1] = (struct pollfd){ takes_input ? agent->streams[STDIN_FILENO] : -1, POLLIN, 0 };
	for (int i = 0; i < 2; i++) {
		int fd = output_size(&agent->outputs[i]) ? agent->streams[STDOUT_FILENO + i] : -1;

		fds[2 + i] = (struct pollfd){ fd, POLLOUT, 0 };
	}
}

static void read_input(struct agent_connection *agent)
{
	char bytes[STREAM_CHUNK_BYTES];
	ssize_t size =
		read(agent->streams[STDIN_FILENO], bytes, MIN(sizeof(bytes), agent->input_credit));

	if (size < 0 && (errno == EAGAIN || errno == EINTR))
		return;
	/*
	 * nohup leaves an unreadable input, which counts as empty. Any other error would cut the
	 * input short unseen.
	 */
	if (size < 0 && errno != EBADF) {
		error_set(&agent->error, errno, "cannot read the command's input");
		agent->state = AGENT_FAILED;
	}
	size = MAX(size, 0);
	channel_send(&agent->channel, MESSAGE_STDIN, bytes, size);
	agent->input_credit -= size;
	if (!size)
		agent->streams[STDIN_FILENO] = -1;
}

ssize_t write_briefly(int fd, const void *data, size_t size)
{
	const struct timeval timeout = { 0, WRITE_TIMEOUT_US };

	setitimer(ITIMER_REAL, &(struct itimerval){ timeout, timeout }, NULL);

	ssize_t ret = write(fd, data, size);

	if (ret < 0)
		ret = negative_errno();
	setitimer(ITIMER_REAL, &(struct itimerval){ 0 }, NULL);
	return ret;
}

static void write_output(struct agent_connection *agent, int stream)
{
	struct output_queue *queue = &agent->outputs[stream - STDOUT_FILENO];
	ssize_t ret = write_briefly(agent->streams[stream], queue->bytes + queue->start,
				    output_size(queue));

	if (ret >= 0) {
		queue->start += ret;
	} else if (ret == -EPIPE) {
		channel_send_number(&agent->channel, MESSAGE_CLOSED, stream);
		agent->streams[stream] = -1;
	} else if (ret != -EAGAIN && ret != -EINTR) {
		error_set(&agent->error, (int)-ret, "cannot write the command's output");
		agent->state = AGENT_FAILED;
	}
}

/* Drops the output that nobody reads any more. Returns whether all the rest is written. */
static bool is_drained(struct agent_connection *agent)
{
	for (int i = 0; i < 2; i++)
		if (agent->streams[STDOUT_FILENO + i] < 0)
			output_clear(&agent->outputs[i]);
	return !queued_bytes(agent);
}

/* Half a window at a time, so that a command with little output costs no message. */
static void confirm_output(struct agent_connection *agent)
{
	size_t size = excess(agent->unconfirmed_bytes, queued_bytes(agent));

	if (agent->version < 2 || size < OUTPUT_WINDOW_BYTES / 2 || agent->channel.out_size)
		return;
	channel_send_number(&agent->channel, MESSAGE_WRITTEN, size);
	agent->unconfirmed_bytes -= size;
}

static void take_failure(struct agent_connection *agent, const struct message *message)
{
	char text[sizeof(agent->error.text) / 2];

	copy_printable(text, message->data, MIN(message->size, sizeof(text) - 1), false);
	error_set(&agent->error, 0, "in the guest: %s", text);
	agent->state = AGENT_FAILED;
}

/* Returns false if the message makes no sense while the command runs. */
static bool take_report(struct agent_connection *agent, const struct message *message)
{
	uint32_t number = message_number(message);

	switch (message->type) {
	case MESSAGE_STDOUT:
	case MESSAGE_STDERR:
		output_add(message->type == MESSAGE_STDOUT ? agent->outputs : agent->kernel.queue,
			   message->data, message->size);
		agent->unconfirmed_bytes += message->size;
		return true;
	case MESSAGE_CONSUMED:
		agent->input_credit = MIN(agent->input_credit + number, INPUT_WINDOW_BYTES);
		return true;
	case MESSAGE_SIGNALLED:
		agent->nr_unanswered_signals = excess(agent->nr_unanswered_signals, 1);
		return true;
	case MESSAGE_EXITED:
		agent->status = (uint8_t)number;
		agent->state = AGENT_EXITED;
		return message->size == sizeof(number) && number <= UINT8_MAX;
	default:
		return false;
	}
}

/* Returns false if the message is not one that version 2 can send before the command runs, too. */
static bool take_notice(struct agent_connection *agent, const struct message *message)
{
	if (message->type != MESSAGE_PONG)
		return agent->version > 1 && agent->state >= AGENT_STARTING &&
		       kernel_report_take(&agent->kernel, message);
	if (!agent->nr_unanswered_pings)
		return false;
	agent->nr_unanswered_pings--;
	return true;
}

static void take_message(struct agent_connection *agent, const struct message *message)
{
	if (agent->state == AGENT_CONNECTING && message->type == MESSAGE_READY &&
	    message_number(message) && message_number(message) <= AGENT_VERSION) {
		agent->version = message_number(message);
		agent->state = AGENT_READY;
	} else if (agent->state == AGENT_STARTING && message->type == MESSAGE_STARTED) {
		agent->state = AGENT_RUNNING;
	} else if (agent->state == AGENT_STARTING && message->type == MESSAGE_FAILED) {
		take_failure(agent, message);
	} else if (!take_notice(agent, message) &&
		   (agent->state != AGENT_RUNNING || !take_report(agent, message))) {
		error_set(
			&agent->error, 0,
			"the guest's agent is not understood; was it launched by another version?");
		agent->state = AGENT_FAILED;
	}
}

/*
 * The end waits for the output. So does the answer to a signal: a client whose output nobody reads
 * then gives up in time, and can be ended by that signal.
 */
static bool follows_output(const struct message *message)
{
	return message->type == MESSAGE_EXITED || message->type == MESSAGE_FAILED ||
	       message->type == MESSAGE_SIGNALLED;
}

static void take_messages(struct agent_connection *agent)
{
	while (agent->state < AGENT_EXITED) {
		bool drained = is_drained(agent);

		if (!agent->is_holding &&
		    !(agent_is_heard(agent) && channel_next(&agent->channel, &agent->held))) {
			if (drained && agent->channel.ended)
				agent->state = AGENT_LOST;
			return;
		}
		agent->is_holding = !drained && follows_output(&agent->held);
		if (agent->is_holding)
			return;
		take_message(agent, &agent->held);
	}
}

void agent_work(struct agent_connection *agent, const struct pollfd fds[AGENT_NR_FDS])
{
	if ((fds[0].revents & ~POLLOUT) && (fds[0].events & POLLIN))
		channel_fill(&agent->channel);
	if (fds[1].revents)
		read_input(agent);
	for (int i = 0; i < 2; i++)
		if (fds[2 + i].revents)
			write_output(agent, STDOUT_FILENO + i);
	take_messages(agent);
	channel_flush(&agent->channel);
	confirm_output(agent);
}

void agent_send_signal(struct agent_connection *agent, int number)
{
	channel_send_number(&agent->channel, MESSAGE_SIGNAL, number);
	agent->nr_unanswered_signals++;
}

void agent_send_timeout(struct agent_connection *agent)
{
	if (agent->version > 1)
		channel_send(&agent->channel, MESSAGE_TIMEOUT, "", 0);
	else
		agent_send_signal(agent, SIGKILL);
}

void agent_send_ping(struct agent_connection *agent)
{
	channel_send(&agent->channel, MESSAGE_PING, "", 0);
	agent->nr_unanswered_pings++;
}

void agent_send_clone(struct agent_connection *agent, const struct clone_message *clone)
{
	channel_send(&agent->channel, MESSAGE_CLONE, clone, sizeof(*clone));
	agent->nr_unanswered_pings++;
}
