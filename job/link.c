#include "job/link.h"

#include <signal.h>
#include <sys/time.h>
#include <unistd.h>

#define WRITE_PATIENCE_US 100000

/* The signal only has to interrupt a write. */
static void on_alarm(int number)
{
	(void)number;
}

void link_init(struct link *link, int socket, const int streams[3])
{
	*link = (struct link){ .channel.fd = socket, .input_credit = INPUT_WINDOW_BYTES };
	memcpy(link->streams, streams, sizeof(link->streams));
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

void link_prepare(const struct link *link, struct pollfd fds[LINK_NR_FDS])
{
	bool takes_input =
		link->state == LINK_RUNNING && link->input_credit && !link->channel.out_size;

	fds[0] = channel_events(&link->channel, !link->output.size);
	fds[1] = (struct pollfd){ takes_input ? link->streams[STDIN_FILENO] : -1, POLLIN, 0 };
	fds[2] = (struct pollfd){ link->output.size ? link->streams[stream_of(&link->output)] : -1,
				  POLLOUT, 0 };
}

static void read_input(struct link *link)
{
	char bytes[STREAM_CHUNK_BYTES];
	ssize_t size =
		read(link->streams[STDIN_FILENO], bytes, MIN(sizeof(bytes), link->input_credit));

	if (size < 0 && (errno == EAGAIN || errno == EINTR))
		return;
	/* What nohup leaves is as good as empty. Otherwise the command would get half its input. */
	if (size < 0 && errno != EBADF) {
		error_set(&link->error, errno, "cannot read the command's input");
		link->state = LINK_FAILED;
	}
	size = MAX(size, 0);
	channel_send(&link->channel, MESSAGE_STDIN, bytes, size);
	link->input_credit -= size;
	if (!size)
		link->streams[STDIN_FILENO] = -1;
}

ssize_t write_briefly(int fd, const void *data, size_t size)
{
	const struct timeval patience = { 0, WRITE_PATIENCE_US };

	setitimer(ITIMER_REAL, &(struct itimerval){ patience, patience }, NULL);

	ssize_t ret = write(fd, data, size);

	if (ret < 0)
		ret = negative_errno();
	setitimer(ITIMER_REAL, &(struct itimerval){ 0 }, NULL);
	return ret;
}

static void write_output(struct link *link)
{
	int stream = stream_of(&link->output);
	ssize_t ret = write_briefly(link->streams[stream], link->output.data, link->output.size);

	if (ret >= 0) {
		link->output.data += ret;
		link->output.size -= ret;
	} else if (ret == -EPIPE) {
		channel_send_number(&link->channel, MESSAGE_CLOSED, stream);
		link->streams[stream] = -1;
		link->output.size = 0;
	} else if (ret != -EAGAIN && ret != -EINTR) {
		error_set(&link->error, (int)-ret, "cannot write the command's output");
		link->state = LINK_FAILED;
	}
}

static void take_failure(struct link *link, const struct message *message)
{
	char text[sizeof(link->error.text) / 2];

	copy_printable(text, message->data, MIN(message->size, sizeof(text) - 1), false);
	error_set(&link->error, 0, "in the guest: %s", text);
	link->state = LINK_FAILED;
}

/* Returns false if it makes no sense while the command runs. */
static bool take_report(struct link *link, const struct message *message)
{
	uint32_t number = message_number(message);

	switch (message->type) {
	case MESSAGE_STDOUT:
	case MESSAGE_STDERR:
		if (link->streams[stream_of(message)] >= 0)
			link->output = *message;
		return true;
	case MESSAGE_CONSUMED:
		link->input_credit = MIN(link->input_credit + number, INPUT_WINDOW_BYTES);
		return true;
	case MESSAGE_SIGNALLED:
		link->nr_unanswered_signals = excess(link->nr_unanswered_signals, 1);
		return true;
	case MESSAGE_EXITED:
		link->status = (uint8_t)number;
		link->state = LINK_EXITED;
		return message->size == sizeof(number) && number <= UINT8_MAX;
	default:
		return false;
	}
}

static void take_message(struct link *link, const struct message *message)
{
	if (link->state == LINK_CONNECTING && message->type == MESSAGE_READY &&
	    message_number(message) == AGENT_VERSION) {
		link->state = LINK_READY;
	} else if (link->state == LINK_STARTING && message->type == MESSAGE_STARTED) {
		link->state = LINK_RUNNING;
	} else if (link->state == LINK_STARTING && message->type == MESSAGE_FAILED) {
		take_failure(link, message);
	} else if (link->state != LINK_RUNNING || !take_report(link, message)) {
		error_set(
			&link->error, 0,
			"the guest's agent is not understood; was it launched by another version?");
		link->state = LINK_FAILED;
	}
}

void link_work(struct link *link, const struct pollfd fds[LINK_NR_FDS])
{
	struct message message;

	if (fds[2].revents)
		write_output(link);
	else if ((fds[0].revents & ~POLLOUT) && !link->output.size)
		channel_fill(&link->channel);
	if (fds[1].revents)
		read_input(link);
	while (link->state < LINK_EXITED && !link->output.size &&
	       channel_next(&link->channel, &message))
		take_message(link, &message);
	channel_flush(&link->channel);
	if (link->state < LINK_EXITED && !link->output.size && link->channel.ended)
		link->state = LINK_LOST;
}

void link_send_signal(struct link *link, int number)
{
	channel_send_number(&link->channel, MESSAGE_SIGNAL, number);
	link->nr_unanswered_signals++;
}
