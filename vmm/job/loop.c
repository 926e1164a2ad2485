#include "vmm/job/loop.h"

#include <signal.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <sys/stat.h>

#include "vmm/client/relay.h"

/* Long enough for many guests that boot at once under emulation. */
#define BOOT_TIMEOUT_MS 600000
/* With --timeout, booting has its own limit: that time or this one, whichever is longer. */
#define SHORTEST_BOOT_TIMEOUT_MS 60000
/* For an agent to confirm a signal, or to end a command that has timed out. */
#define ANSWER_TIMEOUT_MS 10000
/* For an agent to show that it still runs, when the console says that it may not. */
#define PING_TIMEOUT_MS 5000

static int catch_signals(void)
{
	static const int passed_on[] = { SIGHUP,  SIGINT,  SIGQUIT, SIGTERM,
					 SIGUSR1, SIGUSR2, SIGWINCH };
	struct sigaction action;
	sigset_t set;

	sigemptyset(&set);
	for (size_t i = 0; i < ARRAY_SIZE(passed_on); i++) {
		sigaction(passed_on[i], NULL, &action);
		/* Under nohup, SIGHUP stays ignored. */
		if (passed_on[i] != SIGHUP || action.sa_handler != SIG_IGN)
			sigaddset(&set, passed_on[i]);
	}
	sigprocmask(SIG_BLOCK, &set, NULL);
	return signalfd(-1, &set, SFD_CLOEXEC);
}

static struct winsize window_size(void)
{
	struct winsize window = { 0 };

	for (int fd = STDERR_FILENO; fd >= 0 && ioctl(fd, TIOCGWINSZ, &window); fd--)
		;
	return window;
}

/*
 * Whether standard output and error are one file, as after 2>&1. The guest must then use one pipe,
 * to keep their order.
 */
static bool outputs_are_one(void)
{
	struct stat output, errors;

	return !fstat(STDOUT_FILENO, &output) && !fstat(STDERR_FILENO, &errors) &&
	       output.st_dev == errors.st_dev && output.st_ino == errors.st_ino;
}

/* Keys go straight to the guest only if its output comes straight back, and not through a pager. */
static void send_job(struct job_loop *self)
{
	struct start_message *start = &self->start;

	*start = (struct start_message){ .is_last = self->is_last, .window = window_size() };
	for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
		start->is_terminal[fd] = isatty(fd);
	start->is_merged = !start->is_terminal[STDOUT_FILENO] && outputs_are_one();
	if (in_background())
		self->agent.streams[STDIN_FILENO] = -1;
	else if (start->is_terminal[STDOUT_FILENO] && !tcgetattr(STDIN_FILENO, &self->terminal))
		start->is_raw = true;
	if (start->is_raw) {
		struct termios raw = self->terminal;

		cfmakeraw(&raw);
		tcsetattr(STDIN_FILENO, TCSADRAIN, &raw);
	}
	if (outputs_are_one())
		self->agent.kernel.queue = &self->agent.outputs[0];
	self->agent.kernel.is_raw = start->is_raw && start->is_terminal[STDERR_FILENO];
	watch_catch_up(&self->watch);
	self->console_position = self->watch.nr_bytes;
	self->watch.shown_error = KERNEL_NO_EVENT;
	job_send(self->job, *start, self->agent.version, &self->agent.channel);
	self->agent.state = AGENT_STARTING;
	self->boot_due_ms = NEVER;
	if (self->job->config->timeout_ms)
		self->timeout_due_ms = now_ms() + self->job->config->timeout_ms;
}

/* A guest that is launched without a command gets the host's time too. */
static void send_empty_job(struct job_loop *self)
{
	job_send_start((struct start_message){ .is_last = true }, "/", &self->agent.channel);
	self->agent.streams[STDIN_FILENO] = self->agent.streams[STDOUT_FILENO] = -1;
	self->agent.streams[STDERR_FILENO] = -1;
	self->agent.state = AGENT_STARTING;
}

static void send_signal(struct job_loop *self, int number)
{
	agent_send_signal(&self->agent, number);
	if (number == SIGUSR1 || number == SIGUSR2)
		return;
	self->ending_signal = number;
	self->answer_due_ms = MIN(self->answer_due_ms, now_ms() + ANSWER_TIMEOUT_MS);
}

/* Returns false if a signal ends the wait, since no command runs yet to take it. */
static bool take_signal(struct job_loop *self)
{
	struct signalfd_siginfo signal;

	if (read(self->signals, &signal, sizeof(signal)) != sizeof(signal))
		return true;

	bool has_command = self->agent.state >= AGENT_STARTING;
	struct winsize window = window_size();

	if (signal.ssi_signo == SIGWINCH && has_command)
		channel_send(&self->agent.channel, MESSAGE_WINDOW, &window, sizeof(window));
	else if (has_command)
		send_signal(self, (int)signal.ssi_signo);
	else if (signal.ssi_signo != SIGWINCH)
		self->ending_signal = (int)signal.ssi_signo;
	return has_command || !self->ending_signal;
}

/* Returns false if the guest has taken too long. */
static bool keep_time(struct job_loop *self)
{
	uint64_t now = now_ms();

	if (self->watch.is_paused && self->boot_due_ms != NEVER)
		self->boot_due_ms = now + BOOT_TIMEOUT_MS;
	if (!self->agent.nr_unanswered_signals && !self->timed_out)
		self->answer_due_ms = NEVER;
	if (now >= self->timeout_due_ms) {
		self->timeout_due_ms = NEVER;
		self->timed_out = true;
		if (self->agent.state < AGENT_STARTING)
			return false;
		agent_send_timeout(&self->agent);
		self->answer_due_ms = MIN(self->answer_due_ms, now + ANSWER_TIMEOUT_MS);
	}
	return now < MIN(self->boot_due_ms, self->answer_due_ms);
}

static void take_silence(struct job_loop *self)
{
	struct guest_watch *watch = &self->watch;
	struct kernel_report *report = &self->agent.kernel;
	bool is_oops = watch->shown_error == KERNEL_OOPS;

	watch->has_panicked |= watch->shows_halt;
	if (watch->has_panicked || !watch->shown_error || self->agent.state < AGENT_STARTING ||
	    !self->job || self->job->config->kernel_errors == KERNEL_ERRORS_IGNORE)
		return;
	self->gave_up |= is_oops && self->job->config->kernel_errors == KERNEL_ERRORS_FAIL;
	if (is_oops ? report->has_oops : self->has_shown_lockup)
		return;
	kernel_report_from_console(report, watch->shown_error,
				   watch_tail_since(watch, self->console_position));
	self->console_position = watch->nr_bytes;
	self->has_shown_lockup |= !is_oops;
}

/*
 * A lock-up or an oops can keep the agent from running, and not every panic raises an event. Then
 * only the console tells of them. Since a program can write such lines too, they count only if the
 * agent has fallen silent.
 */
static void check_console(struct job_loop *self)
{
	struct agent_connection *agent = &self->agent;
	struct guest_watch *watch = &self->watch;
	bool is_awaited = agent->state == AGENT_CONNECTING || agent->nr_unanswered_pings;

	if (self->ping_due_ms == NEVER) {
		if (!watch->shown_error && !watch->shows_halt)
			return;
		if (!is_awaited && (agent->state < AGENT_STARTING || agent->version < 2))
			return;
		if (!is_awaited)
			agent_send_ping(agent);
		self->ping_position = watch->nr_bytes;
		self->ping_due_ms = now_ms() + PING_TIMEOUT_MS;
	} else if (is_awaited && (watch->is_paused || !agent_is_heard(agent))) {
		self->ping_due_ms = now_ms() + PING_TIMEOUT_MS;
	} else if (!is_awaited || now_ms() >= self->ping_due_ms) {
		if (is_awaited)
			take_silence(self);
		self->ping_due_ms = NEVER;
		/* The answer may be older than the line. */
		if (!is_awaited && watch->alarm_end > self->ping_position) {
			check_console(self);
			return;
		}
		watch->shown_error = KERNEL_NO_EVENT;
		watch->shows_halt &= watch->has_panicked;
	}
}

/* Returns false if nothing is left to wait for. */
static bool use_ready_agent(struct job_loop *self)
{
	struct agent_connection *agent = &self->agent;

	if (self->clone && agent->version > 1)
		agent_send_clone(agent, self->clone);
	self->clone = NULL;
	if (!self->job && agent->version == 1)
		return false;
	if (!self->job) {
		send_empty_job(self);
		return true;
	}
	if (job_check_agent(self->job, agent->version, &agent->error)) {
		agent->state = AGENT_FAILED;
		return false;
	}
	if (!self->barrier || self->barrier->is_open)
		send_job(self);
	return true;
}

static void update_barrier(struct job_loop *self, bool is_readable)
{
	if (self->agent.state == AGENT_READY)
		self->boot_due_ms = NEVER;
	if (self->barrier->update(self->barrier, &self->agent, is_readable))
		self->agent.state = AGENT_FAILED;
}

static void serve(struct job_loop *self)
{
	struct pollfd fds[AGENT_NR_FDS + WATCH_NR_FDS + 2];
	struct pollfd *watched = fds + AGENT_NR_FDS, *signals = watched + WATCH_NR_FDS;
	struct pollfd *requests = signals + 1;

	while (self->agent.state < AGENT_EXITED && keep_time(self)) {
		if (self->agent.state == AGENT_READY && !use_ready_agent(self))
			return;
		check_console(self);
		/* The connection ends after what the agent sent before the panic. */
		if (self->watch.has_panicked || self->gave_up)
			shutdown(self->agent.channel.fd, SHUT_RD);
		agent_prepare(&self->agent, fds);
		watch_prepare(&self->watch, watched);
		*signals = (struct pollfd){ self->signals, POLLIN, 0 };
		*requests = (struct pollfd){ self->barrier ? self->barrier->fd : -1, POLLIN, 0 };

		uint64_t due_ms = MIN(MIN(self->boot_due_ms, self->timeout_due_ms),
				      MIN(self->answer_due_ms, self->ping_due_ms));

		if (poll(fds, ARRAY_SIZE(fds), timeout_until(due_ms)) <= 0)
			continue;
		if (signals->revents && !take_signal(self))
			return;
		watch_work(&self->watch, watched);
		agent_work(&self->agent, fds);
		if (self->barrier)
			update_barrier(self, requests->revents);
	}
}

static void explain_loss(struct job_loop *self, struct error *error)
{
	struct guest_watch *watch = &self->watch;
	const char *when = self->boot_due_ms == NEVER ? "before its command did" : "as it booted";

	watch_wait_for_end(watch);
	if (*watch->ending.text)
		error_set(error, 0, "the guest ended %s: %s", when, watch->ending.text);
	else if (watch->pool_has_gone)
		error_set(error, 0, "the pool has gone, and the guest with it");
	else if (watch->has_panicked)
		error_set(error, 0, "the guest's kernel has panicked");
	else
		error_set(error, 0, "the guest's agent has lost the command; was it killed?");
}

static int outcome(struct job_loop *self, struct error *error)
{
	struct agent_connection *agent = &self->agent;

	if (self->timed_out && agent->state < AGENT_STARTING) {
		agent->state = AGENT_LOST;
		return fail(error, EJOBTIMEOUT,
			    "timed out before the guest was ready for the command");
	}
	if (self->timed_out) {
		assert(self->job);
		return fail(error, EJOBTIMEOUT, "the command timed out after %g s",
			    (double)self->job->config->timeout_ms / 1000);
	}
	if (self->gave_up && agent->state == AGENT_LOST) {
		agent->state = AGENT_EXITED;
		agent->status = STATUS_SIGNALLED + SIGKILL;
	}
	if (agent->state == AGENT_EXITED || (agent->state == AGENT_READY && !self->ending_signal))
		return agent->status;
	if (agent->state == AGENT_FAILED) {
		*error = agent->error;
	} else if (agent->state == AGENT_LOST) {
		explain_loss(self, error);
	} else if (self->ending_signal) {
		return STATUS_SIGNALLED + self->ending_signal;
	} else {
		error_set(error, 0, "the guest's agent has not started within %d s",
			  BOOT_TIMEOUT_MS / 1000);
		agent->state = AGENT_LOST;
	}
	return -EIO;
}

/* For --kernel-errors fail. ret is the outcome without it. */
static int fail_on_kernel_errors(const struct job_loop *self, int ret, struct error *error)
{
	const struct kernel_report *report = &self->agent.kernel;
	struct error cause, end = *error;

	if (ret == -EIO || (!report->nr_errors && !report->has_overflowed))
		return ret;
	if (report->nr_errors)
		error_set(&cause, 0, "the guest's kernel reported %lu error%s", report->nr_errors,
			  report->nr_errors == 1 ? "" : "s");
	else
		error_set(&cause, 0, "the log of the guest's kernel is incomplete");
	if (report->has_oops && ret == STATUS_SIGNALLED + SIGKILL)
		error_set(&end, 0, "the oops ended the command");
	else if (ret >= 0)
		error_set(&end, 0, "the command's own status was %d", ret);
	return fail(error, EIO, "%s; %s", cause.text, end.text);
}

int job_loop_run(struct job_loop *loop, struct error *error)
{
	sigset_t mask;

	sigprocmask(SIG_SETMASK, NULL, &mask);
	loop->signals = catch_signals();
	loop->boot_due_ms = now_ms() + BOOT_TIMEOUT_MS;
	loop->timeout_due_ms = loop->answer_due_ms = loop->ping_due_ms = NEVER;
	if (loop->job && loop->job->config->timeout_ms)
		loop->timeout_due_ms = now_ms() + MAX(loop->job->config->timeout_ms,
						      loop->is_last ? SHORTEST_BOOT_TIMEOUT_MS : 0);
	serve(loop);
	if (loop->start.is_raw)
		tcsetattr(STDIN_FILENO, TCSADRAIN, &loop->terminal);
	close_fd(loop->signals);
	sigprocmask(SIG_SETMASK, &mask, NULL);

	int ret = outcome(loop, error);

	if (loop->job && loop->job->config->kernel_errors == KERNEL_ERRORS_FAIL)
		return fail_on_kernel_errors(loop, ret, error);
	return ret;
}
