/* One client's command: its request, its streams and signals, and its end. */
#include <errno.h>
#include <fcntl.h>
#include <linux/random.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include <time.h>

#include "guest/agent/agent.h"
#include "guest/agent/kernel_log.h"

/* More than a pipe can hold, and so all that the command wrote before it ended. */
#define LAST_OUTPUT_BYTES (2 << 20)
#define NR_OUTPUTS 3
#define STATUS_FAILED 125
/* A process that outlives SIGKILL by this long counts as stuck in the kernel. */
#define KILL_TIMEOUT_MS 2000

struct supervisor {
	struct channel channel;
	struct job job;
	struct command command;
	int children; /* a signalfd */
	struct kernel_log log;
	bool ended, timed_out;
	bool is_abandoned; /* the client gets the status first, since cleaning up may hang */
	uint32_t status;
	struct output {
		int fd;
		enum message_type type;
	} outputs[NR_OUTPUTS];  /* standard output and error, and the terminal */
	size_t unwritten_bytes; /* of the output that the client has been sent */
	int input_fd;
	bool input_ended;
	size_t input_size;
	char input[INPUT_WINDOW_BYTES];
};

static void add_word(char ***list, size_t *count, const struct message *message)
{
	*list = must(reallocarray(*list, *count + 2, sizeof(**list)));
	(*list)[(*count)++] = must(strndup(message->data, message->size));
	(*list)[*count] = NULL;
}

/* Returns the text that follows the structure. */
static char *take_apart(const struct message *message, void *head, size_t size)
{
	memcpy(head, message->data, size);
	return must(strndup(message->data + size, message->size - size));
}

static void add_step(struct job *job, const struct message *message)
{
	job->steps = must(reallocarray(job->steps, job->nr_steps + 1, sizeof(*job->steps)));

	struct job_step *step = &job->steps[job->nr_steps++];

	memcpy(&step->head, message->data, sizeof(step->head));
	step->size = message->size - sizeof(step->head);
	step->data = memcpy(zalloc(message->size), message->data + sizeof(step->head), step->size);
}

static void take_clone(struct channel *channel, const struct message *message)
{
	struct clone_message clone = { 0 };

	memcpy(&clone, message->data, MIN(message->size, sizeof(clone)));
	clone_apply(&clone);
	channel_send(channel, MESSAGE_PONG, "", 0);
}

static bool read_job(struct channel *channel, struct job *job)
{
	size_t nr_arguments = 0, nr_variables = 0;
	struct message message;

	channel_send_number(channel, MESSAGE_READY, AGENT_VERSION);
	while (!job->directory && !channel->ended) {
		if (!channel_next(channel, &message)) {
			channel_flush(channel);
			poll(&(struct pollfd){ channel->fd, POLLIN, 0 }, 1, -1);
			channel_fill(channel);
		} else if (message.type == MESSAGE_SHARE && job->nr_shares < JOB_MAX_SHARES) {
			struct share *share = &job->shares[job->nr_shares++];

			share->at = take_apart(&message, &share->message, sizeof(share->message));
			share->path = "";
			share->lock_fd = -1;
		} else if (message.type == MESSAGE_ORIGIN && job->nr_shares) {
			struct share *share = &job->shares[job->nr_shares - 1];

			share->path = take_apart(&message, &share->origin, sizeof(share->origin));
		} else if (message.type == MESSAGE_VARIABLE) {
			add_word(&job->variables, &nr_variables, &message);
		} else if (message.type == MESSAGE_ARGUMENT) {
			add_word(&job->arguments, &nr_arguments, &message);
		} else if (message.type == MESSAGE_STEP) {
			add_step(job, &message);
		} else if (message.type == MESSAGE_OPTIONS) {
			memcpy(&job->options, message.data,
			       MIN(message.size, sizeof(job->options)));
		} else if (message.type == MESSAGE_RESOLVER) {
			job->resolver = must(strndup(message.data, message.size));
		} else if (message.type == MESSAGE_CLONE) {
			take_clone(channel, &message);
		} else if (message.type == MESSAGE_START) {
			job->directory = take_apart(&message, &job->start, sizeof(job->start));
		}
	}
	return job->directory &&
	       (job->nr_shares || job->start.kind == COMMAND_EXEC || !nr_arguments);
}

/*
 * Sets the clock forward to the host's. Linux loses time while it boots or lies in a snapshot, and
 * `make` would then find the host's files to be from the future. Only the client that
 * starts the guest sets the clock back too, since later a running program could see that.
 */
static void catch_up(const struct start_message *start)
{
	struct timespec own, hosts = { start->seconds, start->nanoseconds };

	clock_gettime(CLOCK_REALTIME, &own);
	if (start->is_last || own.tv_sec < hosts.tv_sec ||
	    (own.tv_sec == hosts.tv_sec && own.tv_nsec < hosts.tv_nsec))
		clock_settime(CLOCK_REALTIME, &hosts);
}

/* Not every kernel follows the VM generation ID. */
static bool reseed(const struct start_message *start)
{
	struct {
		int nr_bits, size;
		uint8_t bytes[sizeof(start->seed)];
	} entropy = { 8 * sizeof(start->seed), sizeof(start->seed), { 0 } };
	int fd = open(RANDOM_NODE, O_WRONLY | O_CLOEXEC);

	memcpy(entropy.bytes, start->seed, sizeof(start->seed));

	bool done = (!ioctl(fd, RNDADDENTROPY, &entropy) && !ioctl(fd, RNDRESEEDCRNG)) ||
		    failed("cannot seed the kernel's random numbers");

	close(fd);
	return done;
}

/* A container's log gets each report once, from its first process. */
static bool follow_kernel_log(struct supervisor *self)
{
	enum kernel_errors action = self->job.options.kernel_errors;

	if (action != KERNEL_ERRORS_IGNORE && self->job.start.kind != COMMAND_EXEC)
		self->log.fd = kernel_log_open();
	/* Or a WARN_ON_ONCE() that the boot or an earlier command has met would now be silent. */
	if (self->log.fd >= 0)
		write_file("/sys/kernel/debug/clear_warn_once", "1");
	return self->log.fd >= 0 || action != KERNEL_ERRORS_FAIL ||
	       failed("--kernel-errors fail needs CONFIG_PRINTK and /dev/kmsg");
}

static void close_stream(int *fd)
{
	close(*fd);
	*fd = -1;
}

/* Signals that a terminal or timeout(1) would send to a whole job go to the process group. */
static void send_signal(struct supervisor *self, int number)
{
	bool to_group = self->job.start.kind ? number & SIGNAL_TO_GROUP
					     : number != SIGUSR1 && number != SIGUSR2;
	pid_t pid = self->command.pid;

	channel_send(&self->channel, MESSAGE_SIGNALLED, "", 0);
	kill(to_group ? -pid : pid, number & ~SIGNAL_TO_GROUP);
	if (number == SIGKILL) {
		command_kill_all();
		self->ended = true;
		self->status = 128 + SIGKILL;
	}
}

static void take_messages(struct supervisor *self)
{
	struct message message;
	struct winsize window;

	while (channel_next(&self->channel, &message)) {
		if (message.type == MESSAGE_STDIN &&
		    message.size <= sizeof(self->input) - self->input_size) {
			memcpy(self->input + self->input_size, message.data, message.size);
			self->input_size += message.size;
			self->input_ended = !message.size;
		} else if (message.type == MESSAGE_SIGNAL) {
			send_signal(self, (int)message_number(&message));
		} else if (message.type == MESSAGE_WINDOW && message.size == sizeof(window)) {
			memcpy(&window, message.data, sizeof(window));
			ioctl(self->command.terminal, TIOCSWINSZ, &window);
		} else if (message.type == MESSAGE_CLOSED) {
			close_stream(&self->outputs[message_number(&message) != STDOUT_FILENO].fd);
		} else if (message.type == MESSAGE_WRITTEN) {
			self->unwritten_bytes =
				excess(self->unwritten_bytes, message_number(&message));
		} else if (message.type == MESSAGE_PING) {
			channel_send(&self->channel, MESSAGE_PONG, "", 0);
		} else if (message.type == MESSAGE_TIMEOUT) {
			self->timed_out = true;
		}
	}
}

/* Input that the command has closed is never reported as consumed, so the client stops reading. */
static void feed_input(struct supervisor *self)
{
	ssize_t size = self->input_size ? write(self->input_fd, self->input, self->input_size) : 0;

	if (size > 0) {
		self->input_size -= size;
		memmove(self->input, self->input + size, self->input_size);
		channel_send_number(&self->channel, MESSAGE_CONSUMED, size);
	}
	if ((size >= 0 || errno == EAGAIN) && (self->input_size || !self->input_ended))
		return;
	if (self->input_fd == self->command.terminal)
		(void)!write(self->input_fd, &(char){ CEOF }, 1);
	else
		close(self->input_fd);
	self->input_fd = -1;
}

/* Returns how many bytes there were. */
static size_t pass_output(struct supervisor *self, struct output *output)
{
	char bytes[STREAM_CHUNK_BYTES];
	ssize_t size = output->fd < 0 ? 0 : read(output->fd, bytes, sizeof(bytes));

	if (output->fd >= 0 && (!size || (size < 0 && errno != EAGAIN)))
		close_stream(&output->fd);
	if (size > 0 && !self->channel.ended) {
		channel_send(&self->channel, output->type, bytes, size);
		self->unwritten_bytes += size;
	}
	return size > 0 ? size : 0;
}

/* Returns whether any descendant is left. */
static bool reap(struct supervisor *self)
{
	struct signalfd_siginfo signal;
	int status;
	pid_t pid;

	(void)!read(self->children, &signal, sizeof(signal));
	while ((pid = waitpid(-1, &status, WNOHANG)) > 0) {
		if (pid == self->command.pid && !self->ended) {
			self->status =
				WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
			self->ended = true;
		}
	}
	return !pid;
}

static void wait_and_copy(struct supervisor *self)
{
	struct channel *channel = &self->channel;
	bool takes_output = channel->ended ||
			    (!channel->out_size && self->unwritten_bytes < OUTPUT_WINDOW_BYTES);
	struct pollfd fds[4 + NR_OUTPUTS] = {
		channel_events(channel, true),
		{ self->children, POLLIN, 0 },
		{ self->input_size ? self->input_fd : -1, POLLOUT, 0 },
		{ self->log.fd, POLLIN, 0 },
	};

	for (int i = 0; i < NR_OUTPUTS; i++)
		fds[4 + i] = (struct pollfd){ takes_output ? self->outputs[i].fd : -1, POLLIN, 0 };
	poll(fds, 4 + NR_OUTPUTS, -1);
	if (fds[0].revents & ~POLLOUT)
		channel_fill(channel);
	for (int i = 0; i < NR_OUTPUTS; i++)
		if (fds[4 + i].revents)
			pass_output(self, &self->outputs[i]);
	if (fds[3].revents)
		kernel_log_read(&self->log);
	if (fds[1].revents)
		reap(self);
}

/* Like command_kill_all(), but returns false if a process is stuck. */
static bool kill_briefly(struct supervisor *self)
{
	while (reap(self)) {
		command_kill_children();
		if (!poll(&(struct pollfd){ self->children, POLLIN, 0 }, 1, KILL_TIMEOUT_MS))
			return false;
	}
	return true;
}

static bool has_fatal_oops(const struct supervisor *self)
{
	return self->job.options.kernel_errors == KERNEL_ERRORS_FAIL &&
	       self->log.counts[KERNEL_OOPS];
}

/* After a time-out or an oops. The report goes first, in case the kill hangs the kernel. */
static void cut_short(struct supervisor *self)
{
	if (self->timed_out)
		kernel_log_send_recent(&self->log);
	channel_flush(&self->channel);
	if (!self->ended)
		self->status = 128 + SIGKILL;
	self->ended = true;
	kill(-self->command.pid, SIGKILL);

	bool is_stuck = !kill_briefly(self);

	if (is_stuck && self->timed_out)
		kernel_log_send_blocked(&self->log);
	self->is_abandoned = is_stuck || has_fatal_oops(self);
}

static void run(struct supervisor *self)
{
	const struct command *command = &self->command;
	const uint8_t *is_terminal = self->job.start.is_terminal;

	self->input_fd = is_terminal[0] ? command->terminal : command->streams[0];
	self->outputs[0] = (struct output){ command->streams[1], MESSAGE_STDOUT };
	self->outputs[1] = (struct output){ command->streams[2], MESSAGE_STDERR };
	self->outputs[2] = (struct output){ command->terminal,
					    is_terminal[1] ? MESSAGE_STDOUT : MESSAGE_STDERR };
	channel_send(&self->channel, MESSAGE_STARTED, "", 0);
	for (;;) {
		take_messages(self);
		if (self->input_fd >= 0)
			feed_input(self);
		channel_flush(&self->channel);
		if (self->ended || self->channel.ended || self->timed_out || has_fatal_oops(self))
			break;
		wait_and_copy(self);
	}
	/* Cleaning up may hang after an error, so that must be known and sent first. */
	kernel_log_drain(&self->log);
	channel_flush(&self->channel);
	if (self->channel.ended)
		command_kill_all();
	else if (self->timed_out || has_fatal_oops(self))
		cut_short(self);
	else if (self->job.start.is_last)
		kill_briefly(self);
	if (self->input_fd != command->terminal)
		close_stream(&self->input_fd);
	for (int i = 0; i < NR_OUTPUTS; i++)
		for (size_t size = 1, total = 0; size && total < LAST_OUTPUT_BYTES; total += size)
			size = pass_output(self, &self->outputs[i]);
}

static void hang_up(struct channel *channel)
{
	while (channel->out_size && !channel->ended) {
		struct pollfd writable = channel_events(channel, false);

		poll(&writable, 1, -1);
		channel_flush(channel);
	}
	channel_close(channel);
}

static void answer_empty_job(struct supervisor *self)
{
	if (reseed(&self->job.start)) {
		channel_send(&self->channel, MESSAGE_STARTED, "", 0);
		channel_send_number(&self->channel, MESSAGE_EXITED, 0);
	} else {
		channel_send_parts(&self->channel, MESSAGE_FAILED, "", 0, failure());
	}
	hang_up(&self->channel);
}

static void keep_mounts(struct supervisor *self)
{
	char line[512];

	/* What a command has mounted by the time it is cut short may be half done. */
	if (self->timed_out || self->is_abandoned || self->channel.ended || keep_finish(&self->job))
		return;
	snprintf(line, sizeof(line), "buddyvm: %s; this command's mounts are not kept%s\n",
		 failure(), self->job.start.is_raw ? "\r" : "");
	channel_send_parts(&self->channel, MESSAGE_STDERR, "", 0, line);
	self->status = STATUS_FAILED;
}

void supervise(int socket, const struct settings *settings)
{
	static struct supervisor self;
	sigset_t children;

	self.channel.fd = socket;
	self.log.fd = -1;
	self.log.channel = &self.channel;
	self.job.settings = settings;
	if (!read_job(&self.channel, &self.job))
		return;
	catch_up(&self.job.start);
	if (!self.job.arguments) {
		answer_empty_job(&self);
		return;
	}
	signal(SIGCHLD, SIG_DFL);
	signal(SIGPIPE, SIG_IGN);
	sigemptyset(&children);
	sigaddset(&children, SIGCHLD);
	sigprocmask(SIG_BLOCK, &children, NULL);
	self.children = signalfd(-1, &children, SFD_NONBLOCK);
	prctl(PR_SET_CHILD_SUBREAPER, 1);
	if (!follow_kernel_log(&self) || !reseed(&self.job.start) || !shares_acquire(&self.job) ||
	    !command_start(&self.job, &self.command)) {
		command_kill_all();
		shares_release(&self.job);
		kernel_log_finish(&self.log);
		channel_send_parts(&self.channel, MESSAGE_FAILED, "", 0, failure());
		hang_up(&self.channel);
		return;
	}
	run(&self);
	keep_mounts(&self);

	bool lingers = reap(&self) || self.is_abandoned;

	if (self.job.start.is_last && !self.is_abandoned)
		shares_sync();
	else if (!lingers)
		shares_release(&self.job);
	kernel_log_finish(&self.log);
	channel_send_number(&self.channel, MESSAGE_EXITED, self.status);
	hang_up(&self.channel);
	if (!lingers)
		return;
	if (self.is_abandoned)
		command_kill_all();
	/* What the command left running keeps its shares, and its output is dropped. */
	self.input_size = 0;
	while (reap(&self))
		wait_and_copy(&self);
	shares_release(&self.job);
}
