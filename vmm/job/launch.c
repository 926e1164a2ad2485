#include "vmm/job/launch.h"

#include <signal.h>
#include <sys/wait.h>

#include "vmm/job/clone.h"

/* One connection to a pool, for one job. */
struct job_client {
	struct job_target target;
	enum serial_mode serial;
	struct clone_message clone;
	struct request request;
	struct job job;
	struct remote remote;
	bool is_connected, owns_guest, is_clone, retry_with_pci;
	bool has_monitor;                           /* of a pool that is our child */
	pid_t pool;                                 /* if it is our child */
	int agent, console, shares[JOB_MAX_SHARES]; /* our ends of the request's sockets */
};

static struct job_client client_for(struct job_target target)
{
	return (struct job_client){ target, .request.args = json_object(), .agent = -1,
				    .console = -1, .shares = { [0 ... JOB_MAX_SHARES - 1] = -1 } };
}

static int add_agent_sockets(struct job_client *client, struct error *error)
{
	struct request *request = &client->request;
	int ret = request_add_socket(request, "agent", SOCK_STREAM, &client->agent, error);

	if (!ret)
		ret = request_add_socket(request, "console", SOCK_STREAM, &client->console, error);
	for (unsigned i = 0; !ret && i < client->job.nr_shares; i++)
		ret = request_add_socket(request, "share", SOCK_SEQPACKET, &client->shares[i],
					 error);
	return ret;
}

static int send_request(struct job_client *client, const char *command, json_t **guest,
			struct error *error)
{
	client->remote.descriptors = client->request.fds;
	client->remote.nr_descriptors = client->request.nr_fds;
	client->remote.events = json_array();

	int ret = remote_call(&client->remote, command, json_incref(client->request.args), guest,
			      error);

	request_close_fds(&client->request);
	return ret;
}

static int start_servers(struct job_client *client, json_t *guest, struct error *error)
{
	json_t *ids = json_object_get(guest, "shares"), *swap = json_object_get(guest, "swap-file");
	struct job *job = &client->job;
	int ret = 0;

	for (unsigned i = 0; !ret && i < job->nr_shares; i++) {
		struct job_share *each = &job->shares[i];

		each->share.id = json_integer_value(json_array_get(ids, i));
		each->share.hidden =
			(struct file_id){ get_number(swap, "device"), get_number(swap, "inode") };
		ret = share_start(&each->share, client->shares[i], &each->server, error);
		client->shares[i] = -1;
	}
	for (unsigned i = 0; !ret && i < job->nr_shares; i++)
		ret = helper_wait_ready(&job->shares[i].server, error);
	return ret;
}

static void explain_failure(struct job_client *client, const struct job_loop *loop,
			    struct error *error)
{
	struct error cause;

	if (loop->boot_due_ms != NEVER && watch_find_agent_error(&loop->watch, &cause)) {
		bool lacks = !strncmp(cause.text, AGENT_LACKS, strlen(AGENT_LACKS));

		client->retry_with_pci = client->request.may_try_pci &&
					 !strcmp(cause.text, AGENT_LACKS "CONFIG_VIRTIO_MMIO");
		error_set(error, 0, "%s%s", cause.text, lacks ? client->request.hint.text : "");
		if (lacks)
			return;
	}
	if (client->serial == SERIAL_KEPT)
		watch_print_tail(&loop->watch, 0);
}

/* A guest that --on-panic continue has kept must outlast its command, or nobody could dump it. */
static void keep_for_dump(struct job_client *client, struct job_loop *loop, const char *name,
			  struct error *error)
{
	struct error cause = *error, ignored;

	if (client->has_monitor) {
		fprintf(stderr, "buddyvm: %s; %s is kept for 'dump' until you press Ctrl-C\n",
			cause.text, name);
		watch_outlast(&loop->watch, loop->timed_out ? 0 : loop->timeout_due_ms);
	} else if (!client->pool && !remote_call(&client->remote, "disown", NULL, NULL, &ignored)) {
		client->owns_guest = false;
		error_set(error, 0, "%s; %s is kept for 'dump' until you 'kill' it", cause.text,
			  name);
	}
}

static int run_in_guest(struct job_client *client, json_t *guest, struct error *error)
{
	static const int streams[] = { STDIN_FILENO, STDOUT_FILENO, STDERR_FILENO };
	int ret = start_servers(client, guest, error);

	if (ret)
		return ret;

	struct job_loop *loop = zalloc(sizeof(*loop));

	signal(SIGPIPE, SIG_IGN);
	loop->job = client->job.config ? &client->job : NULL;
	loop->barrier = client->target.barrier;
	loop->is_last = client->owns_guest;
	loop->clone = client->is_clone ? &client->clone : NULL;
	agent_init(&loop->agent, client->agent, streams);
	loop->watch = (struct guest_watch){ .remote = &client->remote,
					    .id = get_number(guest, "id"),
					    .console = client->console,
					    .echoes = client->serial == SERIAL_STDIO,
					    .warns = !client->pool };
	client->agent = client->console = -1;
	for_each_item(event, client->remote.events)
		watch_take_event(&loop->watch, event);
	ret = job_loop_run(loop, error);
	if (loop->agent.state == AGENT_LOST)
		explain_failure(client, loop, error);
	else if (loop->timed_out && loop->agent.state != AGENT_EXITED &&
		 client->serial == SERIAL_KEPT)
		watch_print_tail(&loop->watch, loop->console_position);
	if (loop->agent.state == AGENT_LOST && loop->watch.has_panicked &&
	    !*loop->watch.ending.text && client->owns_guest && !loop->barrier)
		keep_for_dump(client, loop, get_text(guest, "name"), error);
	agent_close(&loop->agent);
	close_fd(loop->watch.console);
	free(loop);
	return ret;
}

/* options are for a pool that is our child. */
static int connect_to_pool(struct job_client *client, struct options *options, struct error *error)
{
	int pair[2], ret;

	if (client->target.socket) {
		ret = remote_connect(&client->remote, client->target.socket, error);
	} else if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, pair) ||
		   (client->pool = fork()) < 0) {
		ret = fail_errno(error, "cannot start the pool's process");
	} else {
		if (!client->pool)
			client->target.serve(options, pair[1]);
		close(pair[1]);
		ret = remote_open(&client->remote, pair[0], error);
	}
	client->is_connected = !ret;
	return ret;
}

/* A pool ends a guest that we own when we stop talking, and hangs up once its frames are free. */
static void disconnect(struct job_client *client)
{
	char ignored[4096];

	request_close_fds(&client->request);
	close_fd(client->agent);
	close_fd(client->console);
	for (unsigned i = 0; i < client->job.nr_shares; i++)
		close_fd(client->shares[i]);
	if (client->is_connected) {
		shutdown(client->remote.fd, SHUT_WR);
		while (client->owns_guest && read(client->remote.fd, ignored, sizeof(ignored)) > 0)
			;
		json_decref(client->remote.events);
		remote_close(&client->remote);
	}
	if (client->pool > 0)
		waitpid(client->pool, NULL, 0);
	job_clear(&client->job);
	request_clear(&client->request, client->owns_guest);
}

/* For another process, the words must be UTF-8, and relative paths need our directory. */
static int prepare_to_send(struct job_client *client, struct error *error)
{
	json_t *words = json_object_get(client->request.args, "options");

	/* The pool keeps the output for the console, which we copy. */
	if (client->serial == SERIAL_STDIO)
		json_array_append_new(words, json_string("--serial=none"));
	for_each_item(word, words)
		if (json_string_set(word, json_string_value(word)))
			return fail(error, EUSAGE,
				    "'%.60s' is not UTF-8, which the monitor needs; rename it",
				    json_string_value(word));

	char *directory = getcwd(NULL, 0);
	int ret = 0;

	if (client->target.socket &&
	    json_object_set_new(client->request.args, "directory", json_string(directory)))
		ret = fail(error, EUSAGE,
			   "the current directory is gone, or its name is not UTF-8; use another");
	free(directory);
	return ret;
}

static int launch(struct job_client *client, struct options *options, json_t **guest,
		  struct error *error)
{
	int ret = options->job.command ? job_init(&client->job, &options->job, error) : 0;

	if (!ret)
		ret = request_describe_guest(&client->request, options, error);
	if (!ret)
		ret = prepare_to_send(client, error);
	if (!ret)
		ret = connect_to_pool(client, options, error);
	if (!ret && options->vm.has_agent)
		ret = add_agent_sockets(client, error);
	if (!ret)
		ret = send_request(client, "launch", guest, error);
	client->owns_guest = ret || options->vm.has_agent;
	if (ret)
		return ret;
	if (client->target.socket && *get_text(*guest, "warning"))
		fprintf(stderr, "buddyvm: warning: %s\n", get_text(*guest, "warning"));
	return options->vm.has_agent ? run_in_guest(client, *guest, error) : 0;
}

int job_launch(struct options *options, struct job_target target, struct error *error)
{
	struct job_client client = client_for(target);
	json_t *guest = NULL;

	client.serial = options->vm.serial;
	client.is_clone = options->vm.from;
	client.clone = clone_message_for(&options->vm);
	client.has_monitor = !target.socket && options->monitor;

	int ret = launch(&client, options, &guest, error);

	if (!ret && !options->job.command && client.owns_guest)
		ret = remote_call(&client.remote, "disown", NULL, NULL, error);
	if (!ret && !options->job.command) {
		client.owns_guest = false;
		puts(get_text(guest, "name"));
	}
	json_decref(guest);
	disconnect(&client);
	if (!client.retry_with_pci)
		return ret;
	options->vm.transport = TRANSPORT_PCI;
	*error->text = '\0';
	return job_launch(options, target, error);
}

int job_exec(const struct job_config *config, struct job_target target, const char *name,
	     struct error *error)
{
	struct job_client client = client_for(target);
	json_t *guest = NULL;
	int ret = job_init(&client.job, config, error);

	if (name)
		json_object_set_new(client.request.args, "name", json_text(name));
	if (!ret)
		ret = connect_to_pool(&client, NULL, error);
	if (!ret)
		ret = add_agent_sockets(&client, error);
	if (!ret)
		ret = send_request(&client, "attach", &guest, error);
	if (!ret)
		ret = run_in_guest(&client, guest, error);
	json_decref(guest);
	disconnect(&client);
	return ret;
}
