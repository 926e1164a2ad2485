#include "vmm/job/agent.h"

#include <signal.h>
#include <sys/time.h>
#include <unistd.h>

#define WRITE_TIMEOUT_US 100000

/* The signal only has to interrupt a write. */
static void on_alarm(int number)
{
	(void)number;
}

void agent_init(struct agent_connection *agent, int socket, const int streams[3])
{
	*agent = (struct agent_connection){ .channel.fd = socket,
					    .input_credit = INPUT_WINDOW_BYTES };
	memcpy(agent->streams, streams, sizeof(agent->streams));
	sigaction(SIGALRM, &(struct sigaction){ .sa_handler = on_alarm }, NULL);
}

void copy_printable(char *to, const char *from, size_t size, bool keep_lines)
{
	for (; size--; from++) {
		bool is_kept = (*from >= ' ' && *from <= '~') ||
			       (keep_lines && (*from == '\n' || *from == '\t'));

		if (*from != '\r')
			*to++ = is_kept ? *from : '?';
	}
	*to = '\0';
}

static int stream_of(const struct message *output)
{
	return output->type == MESSAGE_STDOUT ? STDOUT_FILENO : STDERR_FILENO;
}

void agent_prepare(const struct agent_connection *agent, struct pollfd fds[AGENT_NR_FDS])
{
	bool takes_input =
		agent->state == AGENT_RUNNING && agent->input_credit && !agent->channel.out_size;

	fds[0] = channel_events(&agent->channel, !agent->output.size);
	fds[1] = (struct pollfd){ takes_input ? agent->streams[STDIN_FILENO] : -1, POLLIN, 0 };
	fds[2] = (struct pollfd){ agent->output.size ? agent->streams[stream_of(&agent->output)]
						     : -1,
				  POLLOUT, 0 };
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

static void write_output(struct agent_connection *agent)
{
	int stream = stream_of(&agent->output);
	ssize_t ret = write_briefly(agent->streams[stream], agent->output.data, agent->output.size);

	if (ret >= 0) {
		agent->output.data += ret;
		agent->output.size -= ret;
	} else if (ret == -EPIPE) {
		channel_send_number(&agent->channel, MESSAGE_CLOSED, stream);
		agent->streams[stream] = -1;
		agent->output.size = 0;
	} else if (ret != -EAGAIN && ret != -EINTR) {
		error_set(&agent->error, (int)-ret, "cannot write the command's output");
		agent->state = AGENT_FAILED;
	}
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
		if (agent->streams[stream_of(message)] >= 0)
			agent->output = *message;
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
	} else if (agent->state != AGENT_RUNNING || !take_report(agent, message)) {
		error_set(
			&agent->error, 0,
			"the guest's agent is not understood; was it launched by another version?");
		agent->state = AGENT_FAILED;
	}
}

void agent_work(struct agent_connection *agent, const struct pollfd fds[AGENT_NR_FDS])
{
	struct message message;

	if (fds[2].revents)
		write_output(agent);
	else if ((fds[0].revents & ~POLLOUT) && !agent->output.size)
		channel_fill(&agent->channel);
	if (fds[1].revents)
		read_input(agent);
	while (agent->state < AGENT_EXITED && !agent->output.size &&
	       channel_next(&agent->channel, &message))
		take_message(agent, &message);
	channel_flush(&agent->channel);
	if (agent->state < AGENT_EXITED && !agent->output.size && agent->channel.ended)
		agent->state = AGENT_LOST;
}

void agent_send_signal(struct agent_connection *agent, int number)
{
	channel_send_number(&agent->channel, MESSAGE_SIGNAL, number);
	agent->nr_unanswered_signals++;
}
