/* The thread of one monitor client. */
#include <malloc.h>
#include <poll.h>
#include <sys/socket.h>

#include "vmm/monitor/framer.h"
#include "vmm/monitor/monitor.h"

#define PROGRESS_MS 100
#define INTERRUPT_CHECK_MS 5
#define LARGE_REPLY_BYTES (64 * KIB)

/* With output_lock held. Returns false if the client has gone. */
static bool flush_some(struct client *client)
{
	while (client->output_sent < client->output_size) {
		ssize_t n = send(client->fd, client->output + client->output_sent,
				 client->output_size - client->output_sent, MSG_NOSIGNAL);

		if (n < 0)
			return errno == EAGAIN;
		client->output_sent += n;
	}
	free(client->output);
	client->output = NULL;
	client->output_size = client->output_sent = client->backlog_bytes = 0;
	return true;
}

/* With output_lock held. Returns the bytes added. */
static size_t append(struct client *client, const json_t *message)
{
	char *text = must(json_dumps(message, 0));
	size_t size = strlen(text);

	client->output = must(realloc(client->output, client->output_size + size + 3));
	sprintf(client->output + client->output_size, "%s\r\n", text);
	client->output_size += size + 2;
	free(text);
	return size + 2;
}

void client_send_event(struct client *client, const json_t *event)
{
	pthread_mutex_lock(&client->output_lock);
	if (client->takes_events && client->backlog_bytes > MAX_BACKLOG_BYTES) {
		/*
		 * A client that falls too far behind is dropped, since it would never know what it
		 * had missed.
		 */
		client->takes_events = false;
		shutdown(client->fd, SHUT_RDWR);
	} else if (client->takes_events) {
		client->backlog_bytes += append(client, event);
		if (flush_some(client) && client->output_size)
			doorbell_ring(client->doorbell);
	}
	pthread_mutex_unlock(&client->output_lock);
}

/* Returns false if the client has gone. */
static bool flush_all(struct client *client)
{
	struct pollfd writable = { client->fd, POLLOUT, 0 };

	for (;; poll(&writable, 1, -1)) {
		pthread_mutex_lock(&client->output_lock);
		bool alive = flush_some(client), done = !client->output_size;

		pthread_mutex_unlock(&client->output_lock);
		if (!alive || done)
			return alive;
	}
}

/* Takes over the message. */
static bool send_reply(struct client *client, json_t *message)
{
	pthread_mutex_lock(&client->output_lock);
	size_t size = append(client, message);

	client->takes_events = client->session.negotiated && !client->session.console;
	pthread_mutex_unlock(&client->output_lock);
	json_decref(message);

	bool alive = flush_all(client);

	/* Without this, the heap that a large reply took would stay in the process's RSS. */
	if (size > LARGE_REPLY_BYTES)
		malloc_trim(0);
	return alive;
}

static bool is_interrupted(const struct client *client)
{
	struct pollfd hangup = { client->fd, 0, 0 };
	char next[64];

	if (client->session.monitor->closing || poll(&hangup, 1, 0))
		return true;

	ssize_t size = recv(client->fd, next, sizeof(next), MSG_PEEK);

	return size > 0 && framer_is_interrupt(next, size);
}

/* Returns false if the command is to stop. */
static bool report_progress(struct progress *progress, uint64_t done, uint64_t total)
{
	struct client *client = container_of(progress, struct client, progress);
	uint64_t now = now_ms();

	if (client->session.wants_progress && now >= client->progress_due_ms) {
		json_t *event = event_create("PROGRESS", json_pack("{s:I, s:I}", "done",
								   (json_int_t)MIN(done, total),
								   "total", (json_int_t)total));

		client_send_event(client, event);
		json_decref(event);
		client->progress_due_ms = now + PROGRESS_MS;
	}
	if (now < client->interrupt_check_due_ms)
		return true;
	client->interrupt_check_due_ms = now + INTERRUPT_CHECK_MS;
	return !is_interrupted(client);
}

static void close_descriptors(struct session *session)
{
	while (session->nr_descriptors)
		close_fd(session->descriptors[--session->nr_descriptors]);
}

/* Takes bytes that have been peeked at out of the socket, and keeps the descriptors among them. */
static void consume(struct client *client, char *bytes, size_t size)
{
	struct session *session = &client->session;
	_Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(session->descriptors))];
	struct msghdr message = {
		.msg_iov = &(struct iovec){ bytes, size },
		.msg_iovlen = 1,
		.msg_control = control,
		.msg_controllen =
			CMSG_LEN((MAX_DESCRIPTORS - session->nr_descriptors) * sizeof(int)),
	};
	const struct cmsghdr *header = recvmsg(client->fd, &message, MSG_CMSG_CLOEXEC) > 0
					       ? CMSG_FIRSTHDR(&message)
					       : NULL;

	if (header && header->cmsg_type == SCM_RIGHTS) {
		size = header->cmsg_len - CMSG_LEN(0);
		memcpy(session->descriptors + session->nr_descriptors, CMSG_DATA(header), size);
		session->nr_descriptors += size / sizeof(int);
	}
}

/* Takes over the request. Returns false if the client has gone, or is done with QMP. */
static bool answer(struct client *client, json_t *request)
{
	client->progress_due_ms = now_ms() + PROGRESS_MS;
	client->interrupt_check_due_ms = now_ms() + INTERRUPT_CHECK_MS;
	json_t *reply = command_dispatch(&client->session, request);

	close_descriptors(&client->session);
	if (client->session.negotiated)
		client->greeted_only = false;
	json_decref(request);
	if (client->session.quit)
		doorbell_ring(client->session.monitor->exit_doorbell);
	return send_reply(client, reply) && !client->session.quit && !client->session.console;
}

/* Returns the number of bytes that wait, and leaves them in the socket; 0 at the end. */
static size_t peek(struct client *client, char *bytes, size_t size)
{
	struct pollfd fds[] = { { client->fd, POLLIN, 0 }, { client->doorbell, POLLIN, 0 } };

	while (flush_all(client)) {
		poll(fds, ARRAY_SIZE(fds), -1);
		doorbell_clear(client->doorbell);
		ssize_t n = recv(client->fd, bytes, size, MSG_PEEK);

		if (n >= 0 || errno != EAGAIN)
			return MAX(n, 0);
	}
	return 0;
}

static void speak_qmp(struct client *client)
{
	struct framer *framer = must(malloc(sizeof(*framer)));
	bool alive = send_reply(client, json_pack("{s:{s:o, s:[]}}", "QMP", "version",
						  gather_version(), "capabilities"));
	struct error error;
	char bytes[4096];

	framer_reset(framer);
	for (size_t size; alive && (size = peek(client, bytes, sizeof(bytes)));) {
		json_t *request = NULL;
		size_t used = 0;
		int ret = 0;

		while (!ret && !request && used < size)
			ret = framer_feed(framer, bytes[used++], &request, &error);
		/* Leave what follows a request: an interrupt, or input for a serial port. */
		consume(client, bytes, used);
		if (ret)
			alive = send_reply(client, command_error(NULL, error.text));
		else if (request)
			alive = answer(client, request);
	}
	free(framer);
	close_descriptors(&client->session);
	vmm_end_owned(client->session.monitor->vmm, &client->session);
	if (client->session.owns_pool)
		doorbell_ring(client->session.monitor->exit_doorbell);
}

static void be_serial_port(struct client *client)
{
	/*
	 * A socket turns writable only when most of its buffer is free. With a large one, a slow
	 * reader would seem to have stalled.
	 */
	const int buffer_bytes = 4096;
	struct error error;

	setsockopt(client->fd, SOL_SOCKET, SO_SNDBUF, &buffer_bytes, sizeof(buffer_bytes));
	if (console_pump(client->session.console, client->fd, CONSOLE_BOTH_WAYS, &(uint64_t){ 0 },
			 &error))
		pool_log(client->session.monitor->vmm->pool, "a console: %s", error.text);
}

void client_main(void *argument)
{
	struct client *client = argument;

	client->progress.step = report_progress;
	client->session.progress = &client->progress;
	if (!client->session.console)
		speak_qmp(client);
	if (client->session.console)
		be_serial_port(client);
	monitor_remove_client(client);
}
