#include "vmm/cli/oci/proxy.h"

#include <signal.h>
#include <sys/socket.h>
#include <sys/wait.h>

#include "base/new_file.h"
#include "oci/console.h"
#include "oci/hooks.h"
#include "oci/network.h"
#include "vmm/cli/oci/guest.h"
#include "vmm/cli/visit.h"
#include "vmm/monitor/socket.h"

struct proxy {
	struct gate gate;
	struct proxy_task *task;
	struct record *record;
	struct listener listener;
	struct outside outside;
	int caller; /* the socket of a process that waits for our answer, or -1 */
	bool is_created, has_started;
};

/* An empty message is success. Returns false if the caller has gone. */
static bool answer(int *caller, const char *message)
{
	bool is_heard =
		*caller < 0 || send(*caller, message, strlen(message) + 1, MSG_NOSIGNAL) > 0;

	close_fd(*caller);
	*caller = -1;
	return is_heard;
}

static int await_answer(int fd, struct error *error)
{
	struct error problem = { "" };
	ssize_t size = recv(fd, problem.text, sizeof(problem.text) - 1, MSG_WAITALL);

	close(fd);
	if (size <= 0)
		return fail(error, EPIPE, "the container's process on the host was killed");
	return *problem.text ? fail(error, EIO, "%s", problem.text) : 0;
}

int proxy_request(const struct record *record, uint32_t request, struct error *error)
{
	int fd;

	if (socket_connect(record->control, &fd, error))
		return fail(error, ESRCH, "container not running");
	send(fd, &request, sizeof(request), MSG_NOSIGNAL);
	if (request == REQUEST_START)
		return await_answer(fd, error);
	close(fd);
	return 0;
}

static int write_pid(const struct proxy *self, struct error *error)
{
	const char *path = self->task->arguments->pid_file;
	char text[16];

	snprintf(text, sizeof(text), "%d", getpid());
	return path ? new_file_put(path, text, error) : 0;
}

/* Only now is the engine sure to have made the network. */
static int open_gate(struct proxy *self, struct error *error)
{
	char interface[IFNAMSIZ];
	int ret;

	self->gate.is_open = true;
	if (self->outside.network < 0)
		return 0;
	ret = network_find_interface(interface, error);
	if (ret)
		return ret;
	json_object_set_new(self->record->facts, "interface", json_text(interface));
	ret = record_write(self->record, PHASE_CREATED, error);
	return ret ? ret : network_connect(interface, &self->task->plan.network, error);
}

static int finish_creating(struct proxy *self, struct error *error)
{
	int ret = write_pid(self, error);

	self->is_created = true;
	if (!ret && self->task->is_detached)
		ret = outside_hide_files(&self->outside, error);
	if (!ret)
		ret = hooks_run(self->record, "prestart", &self->outside, error);
	if (!ret)
		ret = hooks_run(self->record, "createRuntime", &self->outside, error);
	if (!ret)
		ret = listener_open(&self->listener, self->record->control, error);
	if (!ret)
		ret = listener_publish(&self->listener, error);
	if (!ret)
		ret = record_write(self->record, PHASE_CREATED, error);
	if (ret)
		return ret;
	self->gate.fd = self->listener.fd;
	if (!self->task->is_held)
		return open_gate(self, error);
	return answer(&self->caller, "") ? 0 : fail(error, EPIPE, "create was interrupted");
}

static int finish_starting(struct proxy *self, struct error *error)
{
	bool is_first = self->task->plan.job.kind == COMMAND_CONTAINER;
	int ret = is_first ? record_write(self->record, PHASE_RUNNING, error)
			   : write_pid(self, error);

	self->has_started = true;
	if (ret)
		return ret;
	if (is_first)
		hooks_run(self->record, "poststart", &self->outside, NULL);
	if (answer(&self->caller, "") || self->task->is_held)
		return 0;
	return fail(error, EPIPE, "the start was interrupted");
}

static int take_request(struct proxy *self, struct link *link, struct error *error)
{
	int client = accept4(self->listener.fd, NULL, NULL, SOCK_CLOEXEC);
	uint32_t request;

	if (recv(client, &request, sizeof(request), MSG_WAITALL) != sizeof(request)) {
		close_fd(client);
	} else if (request != REQUEST_START) {
		link_send_signal(link, (int)request);
		close(client);
	} else if (self->gate.is_open) {
		answer(&client, "the container has already been started");
	} else {
		self->caller = client;
		return open_gate(self, error);
	}
	return 0;
}

static int follow(struct gate *gate, struct link *link, bool is_readable)
{
	struct proxy *self = container_of(gate, struct proxy, gate);

	if (link->state == LINK_READY && !self->is_created)
		return finish_creating(self, &link->error);
	if ((link->state == LINK_RUNNING || link->state == LINK_EXITED) && !self->has_started)
		return finish_starting(self, &link->error);
	return is_readable && link->state < LINK_EXITED ? take_request(self, link, &link->error)
							: 0;
}

static int prepare_container(struct proxy *self, struct container_guest *guest, struct error *error)
{
	const struct arguments *arguments = self->task->arguments;
	json_t *facts = self->record->facts;
	char *socket = realpath(arguments->socket, NULL);
	int ret = container_guest_choose(guest, arguments, &self->task->plan, error);

	json_object_set_new(facts, "pid", json_integer(getpid()));
	json_object_set_new(facts, "guest", json_string(guest->name));
	json_object_set_new(facts, "socket", json_text(socket ?: arguments->socket));
	free(socket);
	if (!ret)
		ret = record_write(self->record, PHASE_CREATING, error);
	if (!ret)
		ret = network_enter(spec_at(facts, "config"), &self->outside.network, error);
	if (!ret && self->outside.network >= 0)
		ret = network_open_tap(&guest->options->user_nets[0].tap, error);
	return ret;
}

static enum status visit(struct proxy *self, struct error *error)
{
	const struct job_config *job = &self->task->plan.job;
	struct container_guest guest = { 0 };
	enum status status = STATUS_JOB_FAILED;
	json_t *facts = self->record->facts;

	if (job->kind == COMMAND_EXEC) {
		self->is_created = self->gate.is_open = true;
		guest.options = options_create(NULL);
		guest.options->job = *job;
		status = visit_guest(guest.options, spec_text(facts, "socket"),
				     spec_text(facts, "guest"), &self->gate, error);
	} else if (!prepare_container(self, &guest, error)) {
		guest.options->job = *job;
		status = visit_new_guest(guest.options, self->task->arguments->socket, &self->gate,
					 error);
	}
	if (guest.options) {
		guest.options->job = (struct job_config){ 0 }; /* it is the plan's */
		vm_config_close(&guest.options->user_nets[0].tap);
		options_destroy(guest.options);
	}
	listener_close(&self->listener);
	network_leave(self->outside.network);
	return status;
}

static int take_terminal(const struct proxy_task *task, struct error *error)
{
	const char *path = task->arguments->console_socket;
	int fd, ret = socket_connect(path, &fd, error);

	if (ret) {
		error_set(error, -ret, "cannot connect to the console socket %s", path);
		return ret;
	}
	ret = console_offer(fd, task->process, error);
	close(fd);
	return ret;
}

/* A failure goes to the caller that waits, if there is one, and else to the process's own stream.
 */
static void __attribute__((noreturn)) be_detached(struct proxy *self)
{
	enum status status = STATUS_JOB_FAILED;
	struct error error = { "" };

	setsid();
	if (!self->task->arguments->console_socket || !take_terminal(self->task, &error))
		status = visit(self, &error);
	if (self->caller >= 0)
		answer(&self->caller,
		       *error.text ? error.text : "the container was ended by a signal");
	else if (status && *error.text)
		fprintf(stderr, "buddyvm: %s\n", error.text);
	_exit(status);
}

static int check_terminal(const struct proxy_task *task, struct error *error)
{
	bool has_terminal = spec_flag(task->process, "terminal");
	bool wants_socket = task->is_detached && has_terminal;

	if (has_terminal && !task->is_detached && !isatty(STDIN_FILENO) && !isatty(STDOUT_FILENO))
		return fail(error, ENOTTY,
			    "the process has a terminal, so run it on one, or give --detach and "
			    "--console-socket");
	if (wants_socket && !task->arguments->console_socket)
		return fail(error, EINVAL, "the process has a terminal, so give --console-socket");
	if (!wants_socket && task->arguments->console_socket)
		return fail(error, EINVAL,
			    "--console-socket is only for a detached process that has a terminal");
	return 0;
}

enum status proxy_run(struct proxy_task *task, struct error *error)
{
	struct proxy self = { .gate = { .fd = -1, .follow = follow },
			      .task = task,
			      .record = task->record,
			      .listener = { .fd = -1, .directory = -1 },
			      .outside = { -1, -1 },
			      .caller = -1 };
	int pair[2];
	pid_t child;

	if (check_terminal(task, error))
		return STATUS_JOB_FAILED;
	if (!task->is_detached)
		return visit(&self, error);
	if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, pair) || (child = fork()) < 0) {
		error_set(error, errno, "cannot start a process");
		return STATUS_JOB_FAILED;
	}
	close(pair[!child]);
	self.caller = pair[0];
	if (!child)
		be_detached(&self);
	/* The lock is the child's alone. */
	close_fd(task->record->lock);
	task->record->lock = -1;
	if (!await_answer(pair[1], error))
		return STATUS_DONE;
	waitpid(child, NULL, 0);
	return STATUS_JOB_FAILED;
}
