#include "vmm/cli/attendant.h"

#include <signal.h>
#include <sys/signalfd.h>
#include <sys/stat.h>

#include "vmm/cli/relay.h"

/* Long enough for many guests that boot at once under emulation. */
#define BOOT_PATIENCE_MS 600000
/* A time-out counts from the start of the command, but a boot gets no longer than that or this. */
#define SHORTEST_BOOT_PATIENCE_MS 60000
/* For an agent to confirm a signal, or to end a command that has timed out. */
#define ANSWER_PATIENCE_MS 10000

static int catch_signals(void)
{
	static const int passed_on[] = { SIGHUP,  SIGINT,  SIGQUIT, SIGTERM,
					 SIGUSR1, SIGUSR2, SIGWINCH };
	struct sigaction action;
	sigset_t set;

	sigemptyset(&set);
	for (size_t i = 0; i < ARRAY_SIZE(passed_on); i++) {
		sigaction(passed_on[i], NULL, &action);
		/* Under nohup it stays ignored. */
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

/* As after 2>&1. Only one pipe then keeps what the command writes in order. */
static bool outputs_are_one(void)
{
	struct stat output, errors;

	return !fstat(STDOUT_FILENO, &output) && !fstat(STDERR_FILENO, &errors) &&
	       output.st_dev == errors.st_dev && output.st_ino == errors.st_ino;
}

/* Keys go straight to the guest only if its output comes straight back, and not through a pager. */
static void send_job(struct attendant *self)
{
	struct start_message *start = &self->start;

	*start = (struct start_message){ .is_last = self->is_last, .window = window_size() };
	for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
		start->is_terminal[fd] = isatty(fd);
	start->is_merged = !start->is_terminal[STDOUT_FILENO] && outputs_are_one();
	if (in_background())
		self->link.streams[STDIN_FILENO] = -1;
	else if (start->is_terminal[STDOUT_FILENO] && !tcgetattr(STDIN_FILENO, &self->terminal))
		start->is_raw = true;
	if (start->is_raw) {
		struct termios raw = self->terminal;

		cfmakeraw(&raw);
		tcsetattr(STDIN_FILENO, TCSADRAIN, &raw);
	}
	job_send(self->job, *start, &self->link.channel);
	self->link.state = LINK_STARTING;
	self->boot_due_ms = NEVER;
	if (self->job->config->timeout_ms)
		self->timeout_due_ms = now_ms() + self->job->config->timeout_ms;
}

static void send_signal(struct attendant *self, int number)
{
	link_send_signal(&self->link, number);
	if (number == SIGUSR1 || number == SIGUSR2)
		return;
	self->ending_signal = number;
	self->answer_due_ms = MIN(self->answer_due_ms, now_ms() + ANSWER_PATIENCE_MS);
}

/* Returns false if there is no command yet to take it. */
static bool take_signal(struct attendant *self)
{
	struct signalfd_siginfo signal;

	if (read(self->signals, &signal, sizeof(signal)) != sizeof(signal))
		return true;

	bool has_command = self->link.state >= LINK_STARTING;
	struct winsize window = window_size();

	if (signal.ssi_signo == SIGWINCH && has_command)
		channel_send(&self->link.channel, MESSAGE_WINDOW, &window, sizeof(window));
	else if (has_command)
		send_signal(self, (int)signal.ssi_signo);
	else if (signal.ssi_signo != SIGWINCH)
		self->ending_signal = (int)signal.ssi_signo;
	return has_command || !self->ending_signal;
}

/* Returns false if the guest has taken too long. */
static bool keep_time(struct attendant *self)
{
	uint64_t now = now_ms();

	if (self->watch.is_paused && self->boot_due_ms != NEVER)
		self->boot_due_ms = now + BOOT_PATIENCE_MS;
	if (!self->link.nr_unanswered_signals && !self->timed_out)
		self->answer_due_ms = NEVER;
	if (now >= self->timeout_due_ms) {
		self->timeout_due_ms = NEVER;
		self->timed_out = true;
		if (self->link.state < LINK_STARTING)
			return false;
		send_signal(self, SIGKILL);
	}
	return now < MIN(self->boot_due_ms, self->answer_due_ms);
}

static void follow_gate(struct attendant *self, bool is_readable)
{
	if (self->link.state == LINK_READY)
		self->boot_due_ms = NEVER;
	if (self->gate->follow(self->gate, &self->link, is_readable))
		self->link.state = LINK_FAILED;
}

static void serve(struct attendant *self)
{
	struct pollfd fds[LINK_NR_FDS + WATCH_NR_FDS + 2];
	struct pollfd *watched = fds + LINK_NR_FDS, *signals = watched + WATCH_NR_FDS;
	struct pollfd *requests = signals + 1;

	while (self->link.state < LINK_EXITED && keep_time(self)) {
		if (self->link.state == LINK_READY && !self->job)
			return;
		if (self->link.state == LINK_READY && (!self->gate || self->gate->is_open))
			send_job(self);
		link_prepare(&self->link, fds);
		watch_prepare(&self->watch, watched);
		*signals = (struct pollfd){ self->signals, POLLIN, 0 };
		*requests = (struct pollfd){ self->gate ? self->gate->fd : -1, POLLIN, 0 };

		uint64_t due_ms =
			MIN(MIN(self->boot_due_ms, self->timeout_due_ms), self->answer_due_ms);

		if (poll(fds, ARRAY_SIZE(fds), timeout_until(due_ms)) <= 0)
			continue;
		if (signals->revents && !take_signal(self))
			return;
		watch_work(&self->watch, watched);
		link_work(&self->link, fds);
		if (self->gate)
			follow_gate(self, requests->revents);
	}
}

static void explain_loss(struct attendant *self, struct error *error)
{
	struct guest_watch *watch = &self->watch;
	const char *when = self->boot_due_ms == NEVER ? "before its command did" : "as it booted";

	watch_wait_for_end(watch);
	if (*watch->ending.text)
		error_set(error, 0, "the guest ended %s: %s", when, watch->ending.text);
	else if (watch->pool_has_gone)
		error_set(error, 0, "the pool has gone, and the guest with it");
	else
		error_set(error, 0, "the guest's agent has lost the command; was it killed?");
}

static enum status judge(struct attendant *self, struct error *error)
{
	struct link *link = &self->link;

	if (self->timed_out && link->state < LINK_STARTING) {
		error_set(error, 0, "timed out before the guest was ready for the command");
		link->state = LINK_LOST;
		return STATUS_TIMED_OUT;
	}
	if (self->timed_out) {
		assert(self->job);
		error_set(error, 0, "the command timed out after %g s",
			  (double)self->job->config->timeout_ms / 1000);
		return STATUS_TIMED_OUT;
	}
	if (link->state == LINK_EXITED || (link->state == LINK_READY && !self->ending_signal))
		return link->status;
	if (link->state == LINK_FAILED) {
		*error = link->error;
	} else if (link->state == LINK_LOST) {
		explain_loss(self, error);
	} else if (self->ending_signal) {
		return STATUS_SIGNALLED + self->ending_signal;
	} else {
		error_set(error, 0, "the guest's agent has not started within %d s",
			  BOOT_PATIENCE_MS / 1000);
		link->state = LINK_LOST;
	}
	return STATUS_JOB_FAILED;
}

enum status attend(struct attendant *attendant, struct error *error)
{
	sigset_t mask;

	sigprocmask(SIG_SETMASK, NULL, &mask);
	attendant->signals = catch_signals();
	attendant->boot_due_ms = now_ms() + BOOT_PATIENCE_MS;
	attendant->timeout_due_ms = attendant->answer_due_ms = NEVER;
	if (attendant->job && attendant->job->config->timeout_ms)
		attendant->timeout_due_ms =
			now_ms() + MAX(attendant->job->config->timeout_ms,
				       attendant->is_last ? SHORTEST_BOOT_PATIENCE_MS : 0);
	serve(attendant);
	if (attendant->start.is_raw)
		tcsetattr(STDIN_FILENO, TCSADRAIN, &attendant->terminal);
	close_fd(attendant->signals);
	sigprocmask(SIG_SETMASK, &mask, NULL);
	return judge(attendant, error);
}
