/* The runtime's verbs. Engines recognise "does not exist" and "container not running". */
#include <limits.h>
#include <poll.h>
#include <signal.h>
#include <strings.h>
#include <sys/pidfd.h>

#include "vmm/client/remote.h"
#include "vmm/oci/hooks.h"
#include "vmm/oci/network.h"
#include "vmm/oci/proxy.h"

/* For a guest to kill the container's processes and write their files back. */
#define KILL_TIMEOUT_MS 5000

/* Gives back what a stopped container had. */
static int destroy(struct container *container, struct error *error)
{
	container_read(container);
	container->status = CONTAINER_STOPPED;

	const char *interface = spec_text(container->state, "interface");
	json_t *config = spec_at(container->state, "config");
	struct error ignored;
	int host;

	/* If the namespace has gone, so has all that was in it. */
	if (*interface && !network_enter(config, &host, &ignored) && host >= 0) {
		network_disconnect(interface);
		network_leave(host);
	}

	int ret = container_remove(container, error);

	if (!ret)
		hooks_run(container, "poststop", NULL, NULL);
	return ret;
}

static int read_bundle(struct proxy_task *task, json_t *state, struct error *error)
{
	const char *name = task->arguments->bundle ?: ".";
	char *bundle = realpath(name, NULL);
	json_t *config = NULL;

	if (!bundle)
		return fail_errno(error, "cannot find the bundle %s", name);

	char *path = path_join(bundle, "config.json");
	int ret = spec_load(path, &config, error);

	task->process = spec_at(config, "process");
	if (!ret && (ret = plan_container(&task->plan, config, bundle, error)))
		error_prefix(error, path);
	json_object_set_new(state, "config", config);
	json_object_set_new(state, "bundle", json_text(bundle));
	free(bundle);
	free(path);
	return ret;
}

static int create(struct arguments *arguments, struct container *container, bool waits_for_start,
		  struct error *error)
{
	struct proxy_task task = { arguments, container, .waits_for_start = waits_for_start,
				   .is_detached = waits_for_start || arguments->detach };
	json_t *state = json_object();
	struct error ignored;
	int ret = arguments_read_config(arguments, error);

	if (!ret)
		ret = read_bundle(&task, state, error);
	if (!ret)
		ret = container_create(container, arguments->root, arguments->id, error);
	if (!ret) {
		json_object_update(container->state, state);
		ret = proxy_run(&task, error);
		if (ret || !task.is_detached)
			destroy(container, &ignored);
	}
	plan_clear(&task.plan);
	json_decref(state);
	return ret;
}

static int run_create(struct arguments *arguments, struct container *container, struct error *error)
{
	return create(arguments, container, true, error);
}

static int run_run(struct arguments *arguments, struct container *container, struct error *error)
{
	return create(arguments, container, false, error);
}

static int expect_status(const struct container *container, enum container_status status,
			 struct error *error)
{
	if (container->status == status)
		return 0;
	return fail(error, EINVAL, "container not %s: %s is %s", container_status_name(status),
		    container->id, container_status_name(container->status));
}

static int run_start(struct arguments *arguments, struct container *container, struct error *error)
{
	int ret = expect_status(container, CONTAINER_CREATED, error);

	(void)arguments;
	return ret ? ret : proxy_request(container, REQUEST_START, error);
}

static int run_state(struct arguments *arguments, struct container *container, struct error *error)
{
	json_t *state = container_state(container);

	(void)arguments, (void)error;
	json_dumpf(state, stdout, JSON_INDENT(2));
	putchar('\n');
	json_decref(state);
	return 0;
}

/* The process ID is the proxy's only while the proxy holds the lock. */
static int open_proxy(struct container *container, int *pidfd, struct error *error)
{
	*pidfd = pidfd_open((pid_t)spec_number(container->state, "pid"), 0);
	container_read(container);
	if (*pidfd >= 0 && container->status != CONTAINER_STOPPED)
		return 0;
	close_fd(*pidfd);
	return expect_status(container, CONTAINER_RUNNING, error)
		       ?: fail_errno(error, "pidfd_open");
}

static bool ends_within(int pidfd, int timeout_ms)
{
	return poll(&(struct pollfd){ pidfd, POLLIN, 0 }, 1, timeout_ms) > 0;
}

/* Until its process runs, there is only the proxy to signal. After SIGKILL it has stopped. */
static int send_signal(struct container *container, int number, bool to_group, struct error *error)
{
	int pidfd, ret = open_proxy(container, &pidfd, error);

	if (ret)
		return ret;

	bool is_passed_on =
		number && (container->status == CONTAINER_RUNNING ||
			   (container->status == CONTAINER_PAUSED && number != SIGKILL));

	if (is_passed_on)
		ret = proxy_request(container, number | (to_group ? SIGNAL_TO_GROUP : 0), error);
	if (!is_passed_on || (number == SIGKILL && !ends_within(pidfd, KILL_TIMEOUT_MS)))
		ret = pidfd_send_signal(pidfd, number, NULL, 0) && errno != ESRCH
			      ? fail_errno(error, "cannot signal the container")
			      : 0;
	if (!ret && number == SIGKILL)
		ends_within(pidfd, -1);
	close(pidfd);
	return ret;
}

static int parse_signal(const char *text, int *number, struct error *error)
{
	const char *name = strncasecmp(text, "SIG", 3) ? text : text + 3;
	uint64_t value;

	for (*number = 1; *number < NSIG; ++*number)
		if (sigabbrev_np(*number) && !strcasecmp(name, sigabbrev_np(*number)))
			return 0;
	if (parse_number(text, 0, NSIG - 1, &value, error))
		return fail(error, EINVAL, "'%.40s' is not a signal like TERM or 15", text);
	*number = (int)value;
	return 0;
}

static int run_kill(struct arguments *arguments, struct container *container, struct error *error)
{
	int number = SIGTERM;
	int ret = arguments->nr_words ? parse_signal(arguments->words[0], &number, error) : 0;

	return ret ? ret : send_signal(container, number, arguments->all, error);
}

static int run_delete(struct arguments *arguments, struct container *container, struct error *error)
{
	if (!arguments->force && container->status != CONTAINER_CREATED &&
	    expect_status(container, CONTAINER_STOPPED, error))
		return -EBUSY;
	if (container->status != CONTAINER_STOPPED &&
	    send_signal(container, SIGKILL, false, error)) {
		container_read(container);
		if (container->status != CONTAINER_STOPPED)
			return -EBUSY;
	}
	return destroy(container, error);
}

/* A new process inherits from the container's first whatever it does not state. */
static int describe_process(const struct arguments *arguments, json_t *process, struct error *error)
{
	json_t *given = NULL, *words;
	int ret = 0;

	if (!arguments->process == !arguments->nr_words)
		return fail(error, EINVAL, "give either --process or a command");
	json_object_del(process, "terminal");
	json_object_del(process, "consoleSize");
	json_object_set_new(process, "args", words = json_array());
	for (int i = 0; !ret && i < arguments->nr_words; i++)
		if (json_array_append_new(words, json_string(arguments->words[i])))
			ret = fail(error, EINVAL, "'%.40s' is not UTF-8", arguments->words[i]);
	if (arguments->process && !(ret = spec_load_process(arguments->process, &given, error)))
		json_object_update(process, given);
	if (arguments->tty)
		json_object_set_new(process, "terminal", json_true());
	json_decref(given);
	return ret;
}

static int run_exec(struct arguments *arguments, struct container *container, struct error *error)
{
	json_t *config = spec_at(container->state, "config");
	struct proxy_task task = { arguments, container, .process = spec_at(config, "process"),
				   .is_detached = arguments->detach };
	int ret = expect_status(container, CONTAINER_RUNNING, error);

	if (!ret)
		ret = describe_process(arguments, task.process, error);
	if (!ret)
		ret = plan_exec(&task.plan, config, task.process, error);
	if (!ret)
		ret = proxy_run(&task, error);
	plan_clear(&task.plan);
	return ret;
}

static int tell_pool(struct container *container, const char *command, enum container_status from,
		     enum container_status to, struct error *error)
{
	struct remote remote;
	int ret = expect_status(container, from, error);

	if (ret || (ret = remote_connect(&remote, spec_text(container->state, "socket"), error)))
		return ret;
	ret = remote_call(&remote, command,
			  json_pack("{s:s}", "name", spec_text(container->state, "guest")), NULL,
			  error);
	remote_close(&remote);
	return ret ? ret : container_write(container, to, error);
}

static int run_pause(struct arguments *arguments, struct container *container, struct error *error)
{
	(void)arguments;
	return tell_pool(container, "stop", CONTAINER_RUNNING, CONTAINER_PAUSED, error);
}

static int run_resume(struct arguments *arguments, struct container *container, struct error *error)
{
	(void)arguments;
	return tell_pool(container, "cont", CONTAINER_PAUSED, CONTAINER_RUNNING, error);
}

const struct verb oci_verbs[] = {
	{ "create", "ID", "launch its guest, and hold its process", .run = run_create,
	  .creates = true },
	{ "start", "ID", "let that process run", .run = run_start },
	{ "run", "ID", "create and start it, wait, and delete it", .run = run_run, .creates = true,
	  .has_status = true },
	{ "state", "ID", "print its state as JSON", .run = run_state },
	{ "kill", "ID [SIGNAL]", "signal its first process (TERM)", .run = run_kill,
	  .max_words = 1 },
	{ "delete", "ID", "forget one that is not running", .run = run_delete },
	{ "exec", "ID [COMMAND...]", "one more process in it", .run = run_exec,
	  .max_words = INT_MAX, .has_status = true },
	{ "pause", "ID", "stop its guest's CPUs", .run = run_pause },
	{ "resume", "ID", "let them go on", .run = run_resume },
	{ 0 },
};
