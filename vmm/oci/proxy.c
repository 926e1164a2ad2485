#include "vmm/oci/proxy.h"

#include <signal.h>
#include <sys/socket.h>
#include <sys/wait.h>

#include "base/new_file.h"
#include "vmm/job/launch.h"
#include "vmm/monitor/socket.h"
#include "vmm/oci/console.h"
#include "vmm/oci/guest.h"
#include "vmm/oci/hooks.h"
#include "vmm/oci/network.h"

struct proxy {
	struct start_barrier barrier;
	struct proxy_task *task;
	struct container *container;
	struct listener listener;
	struct host_namespaces host;
	int caller; /* the socket of a process that waits for our answer, or -1 */
	bool is_created, has_started;
};

/* An empty message is success. Returns false if the caller has gone. */
static bool answer(int *caller, const char *message)
{
	bool is_heard =
		*caller < 0 || send(*caller, message, strlen(message) + 1, MSG_NOSIGNAL) > 0;

	close_and_clear(caller);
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

int proxy_request(const struct container *container, uint32_t request, struct error *error)
{
	int fd;

	if (socket_connect(container->control, &fd, error))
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
static int open_barrier(struct proxy *self, struct error *error)
{
	char interface[IFNAMSIZ];
	int ret;

	self->barrier.is_open = true;
	if (self->host.network < 0)
		return 0;
	ret = network_find_interface(interface, error);
	if (ret)
		return ret;
	json_object_set_new(self->container->state, "interface", json_text(interface));
	ret = container_write(self->container, CONTAINER_CREATED, error);
	return ret ? ret : network_connect(interface, &self->task->plan.network, error);
}

static int finish_creating(struct proxy *self, struct error *error)
{
	int ret = write_pid(self, error);

	self->is_created = true;
	if (!ret && self->task->is_detached)
		ret = host_namespaces_hide_files(&self->host, error);
	if (!ret)
		ret = hooks_run(self->container, "prestart", &self->host, error);
	if (!ret)
		ret = hooks_run(self->container, "createRuntime", &self->host, error);
	if (!ret)
		ret = listener_open(&self->listener, self->container->control, error);
	if (!ret)
		ret = listener_publish(&self->listener, error);
	if (!ret)
		ret = container_write(self->container, CONTAINER_CREATED, error);
	if (ret)
		return ret;
	self->barrier.fd = self->listener.fd;
	if (!self->task->waits_for_start)
		return open_barrier(self, error);
	return answer(&self->caller, "") ? 0 : fail(error, EPIPE, "create was interrupted");
}

static int finish_starting(struct proxy *self, struct error *error)
{
	bool is_first = self->task->plan.job.kind == COMMAND_CONTAINER;
	int ret = is_first ? container_write(self->container, CONTAINER_RUNNING, error)
			   : write_pid(self, error);

	self->has_started = true;
	if (ret)
		return ret;
	if (is_first)
		hooks_run(self->container, "poststart", &self->host, NULL);
	if (answer(&self->caller, "") || self->task->waits_for_start)
		return 0;
	return fail(error, EPIPE, "the start was interrupted");
}

static int take_request(struct proxy *self, struct agent_connection *agent, struct error *error)
{
	int client = accept4(self->listener.fd, NULL, NULL, SOCK_CLOEXEC);
	uint32_t request;

	if (recv(client, &request, sizeof(request), MSG_WAITALL) != sizeof(request)) {
		close_fd(client);
	} else if (request != REQUEST_START) {
		agent_send_signal(agent, (int)request);
		close(client);
	} else if (self->barrier.is_open) {
		answer(&client, "the container has already been started");
	} else {
		self->caller = client;
		return open_barrier(self, error);
	}
	return 0;
}

static int update(struct start_barrier *barrier, struct agent_connection *agent, bool is_readable)
{
	struct proxy *self = container_of(barrier, struct proxy, barrier);

	if (agent->state == AGENT_READY && !self->is_created)
		return finish_creating(self, &agent->error);
	if ((agent->state == AGENT_RUNNING || agent->state == AGENT_EXITED) && !self->has_started)
		return finish_starting(self, &agent->error);
	return is_readable && agent->state < AGENT_EXITED ? take_request(self, agent, &agent->error)
							  : 0;
}

static int prepare_container(struct proxy *self, struct container_guest *guest, struct error *error)
{
	const struct arguments *arguments = self->task->arguments;
	json_t *state = self->container->state;
	char *socket = realpath(arguments->socket, NULL);
	int ret = container_guest_choose(guest, arguments, &self->task->plan, error);

	json_object_set_new(state, "pid", json_integer(getpid()));
	json_object_set_new(state, "guest", json_string(guest->name));
	json_object_set_new(state, "socket", json_text(socket ?: arguments->socket));
	free(socket);
	if (!ret)
		ret = container_write(self->container, CONTAINER_CREATING, error);
	if (!ret)
		ret = network_enter(spec_at(state, "config"), &self->host.network, error);
	if (!ret && self->host.network >= 0)
		ret = network_open_tap(&guest->options->tap_fd, error);
	return ret;
}

static int run_container(struct proxy *self, struct error *error)
{
	struct job_target target = { self->task->arguments->socket, .barrier = &self->barrier };
	struct container_guest guest = { 0 };
	int ret = prepare_container(self, &guest, error);

	if (!ret) {
		guest.options->job = self->task->plan.job;
		ret = job_launch(guest.options, target, error);
		guest.options->job = (struct job_config){ 0 }; /* it is the plan's */
	}
	if (guest.options)
		options_destroy(guest.options);
	listener_close(&self->listener);
	network_leave(self->host.network);
	return ret;
}

static int run_process(struct proxy *self, struct error *error)
{
	json_t *state = self->container->state;
	struct job_target target = { spec_text(state, "socket"), .barrier = &self->barrier };

	if (self->task->plan.job.kind != COMMAND_EXEC)
		return run_container(self, error);
	self->is_created = self->barrier.is_open = true;
	return job_exec(&self->task->plan.job, target, spec_text(state, "guest"), error);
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

/* A failure goes to the caller that waits, or else to the process's standard error. */
static void __attribute__((noreturn)) be_detached(struct proxy *self)
{
	struct error error = { "" };

	setsid();

	int ret = self->task->arguments->console_socket ? take_terminal(self->task, &error) : 0;

	if (!ret)
		ret = run_process(self, &error);
	if (self->caller >= 0)
		answer(&self->caller,
		       *error.text ? error.text : "the container was ended by a signal");
	else if (ret && *error.text)
		fprintf(stderr, "buddyvm: %s\n", error.text);
	_exit(exit_status(ret, true));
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

int proxy_run(struct proxy_task *task, struct error *error)
{
	struct proxy self = { .barrier = { .fd = -1, .update = update },
			      .task = task,
			      .container = task->container,
			      .listener = { .fd = -1, .directory = -1 },
			      .host = { -1, -1 },
			      .caller = -1 };
	int pair[2];
	pid_t child;

	if (check_terminal(task, error))
		return -EINVAL;
	if (!task->is_detached)
		return run_process(&self, error);
	if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, pair) || (child = fork()) < 0)
		return fail_errno(error, "cannot start a process");
	close(pair[!child]);
	self.caller = pair[0];
	if (!child)
		be_detached(&self);
	/* The lock is the child's alone. */
	close_and_clear(&task->container->lock);

	int ret = await_answer(pair[1], error);

	if (ret)
		waitpid(child, NULL, 0);
	return ret;
}
