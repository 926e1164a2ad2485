#include "vmm/cli/visit.h"

#include <fcntl.h>
#include <signal.h>
#include <sys/socket.h>
#include <sys/wait.h>

#include "vmm/cli/supplies.h"

struct visit {
	struct options *options;
	struct gate *gate;
	struct supplies supplies;
	struct job job;
	struct remote remote;
	bool is_connected, owns_guest, retry_with_pci;
	pid_t pool; /* if it is our child */

	/* The pool's ends of what goes with the request, and ours. */
	int sent[MAX_DESCRIPTORS];
	json_t *kinds;
	int agent, console, shares[JOB_MAX_SHARES];
};

static void add_descriptor(struct visit *visit, const char *kind, int *fd)
{
	if (!*fd)
		return;
	visit->sent[json_array_size(visit->kinds)] = *fd;
	json_array_append_new(visit->kinds, json_string(kind));
	*fd = 0;
}

static int add_socket(struct visit *visit, const char *kind, int type, int *ours,
		      struct error *error)
{
	int pair[2];

	if (socketpair(AF_UNIX, type | SOCK_CLOEXEC, 0, pair))
		return fail_errno(error, "socketpair");
	*ours = pair[0];
	add_descriptor(visit, kind, &pair[1]);
	return 0;
}

static int add_agent_sockets(struct visit *visit, struct error *error)
{
	int ret = add_socket(visit, "agent", SOCK_STREAM, &visit->agent, error);

	if (!ret)
		ret = add_socket(visit, "console", SOCK_STREAM, &visit->console, error);
	for (unsigned i = 0; !ret && i < visit->job.nr_shares; i++)
		ret = add_socket(visit, "share", SOCK_SEQPACKET, &visit->shares[i], error);
	return ret;
}

static void close_sent(struct visit *visit)
{
	for (size_t i = 0; i < json_array_size(visit->kinds); i++)
		vm_config_close(&visit->sent[i]);
}

/* Takes over args. */
static int call(struct visit *visit, const char *command, json_t *args, json_t **guest,
		struct error *error)
{
	visit->remote.descriptors = visit->sent;
	visit->remote.nr_descriptors = json_array_size(visit->kinds);
	visit->remote.events = json_array();
	if (visit->remote.nr_descriptors)
		json_object_set(args, "descriptors", visit->kinds);

	int ret = remote_call(&visit->remote, command, args, guest, error);

	close_sent(visit);
	return ret;
}

static int start_servers(struct visit *visit, json_t *guest, struct error *error)
{
	json_t *ids = json_object_get(guest, "shares"), *swap = json_object_get(guest, "swap-file");
	struct job *job = &visit->job;
	int ret = 0;

	for (unsigned i = 0; !ret && i < job->nr_shares; i++) {
		struct job_share *each = &job->shares[i];

		each->share.id = json_integer_value(json_array_get(ids, i));
		each->share.hidden =
			(struct file_id){ get_number(swap, "device"), get_number(swap, "inode") };
		ret = share_start(&each->share, visit->shares[i], &each->server, error);
		visit->shares[i] = 0;
	}
	for (unsigned i = 0; !ret && i < job->nr_shares; i++)
		ret = helper_wait_ready(&job->shares[i].server, error);
	return ret;
}

static void explain_failure(struct visit *visit, const struct attendant *attendant,
			    struct error *error)
{
	enum serial_mode serial = visit->options->vm.serial;
	struct error complaint;

	if (attendant->boot_due_ms != NEVER &&
	    watch_find_complaint(&attendant->watch, &complaint)) {
		bool lacks = !strncmp(complaint.text, AGENT_LACKS, strlen(AGENT_LACKS));

		visit->retry_with_pci = visit->supplies.may_try_pci &&
					!strcmp(complaint.text, AGENT_LACKS "CONFIG_VIRTIO_MMIO");
		error_set(error, 0, "%s%s", complaint.text, lacks ? visit->supplies.hint.text : "");
		if (lacks)
			return;
	}
	if (serial == SERIAL_KEPT)
		watch_print_tail(&attendant->watch);
}

static enum status attend_guest(struct visit *visit, json_t *guest, struct error *error)
{
	static const int streams[] = { STDIN_FILENO, STDOUT_FILENO, STDERR_FILENO };

	if (start_servers(visit, guest, error))
		return STATUS_JOB_FAILED;

	struct attendant *attendant = zalloc(sizeof(*attendant));
	struct guest_watch *watch = &attendant->watch;

	signal(SIGPIPE, SIG_IGN);
	attendant->job = visit->job.config ? &visit->job : NULL;
	attendant->gate = visit->gate;
	attendant->is_last = visit->owns_guest;
	link_init(&attendant->link, visit->agent, streams);
	*watch = (struct guest_watch){ .remote = &visit->remote,
				       .id = get_number(guest, "id"),
				       .console = visit->console,
				       .echoes = visit->options->vm.serial == SERIAL_STDIO,
				       .warns = !visit->pool };
	visit->agent = visit->console = 0;
	for_each_item(event, visit->remote.events)
		watch_take_event(watch, event);

	enum status status = attend(attendant, error);

	if (attendant->link.state == LINK_LOST)
		explain_failure(visit, attendant, error);
	channel_close(&attendant->link.channel);
	close_fd(watch->console);
	free(attendant);
	return status;
}

/* It has a session of its own, so that Ctrl-C reaches the command alone. */
static void be_pool(struct options *options, int holder)
{
	struct error error = { "" };

	setsid();
	dup2(holder, STDERR_FILENO + 1);
	closefrom(STDERR_FILENO + 2);
	dup2(open("/dev/null", O_RDONLY), STDIN_FILENO);
	fcntl(STDERR_FILENO + 1, F_SETFL, O_NONBLOCK);
	hold_pool(options, STDERR_FILENO + 1, &error);
	/* In place of a greeting. */
	if (*error.text)
		json_dumpfd(command_error(NULL, error.text), STDERR_FILENO + 1, 0);
	_exit(*error.text && write(STDERR_FILENO + 1, "\n", 1) < 0);
}

static int connect_to_pool(struct visit *visit, const char *socket, struct error *error)
{
	int pair[2], ret;

	if (socket) {
		ret = remote_connect(&visit->remote, socket, error);
	} else if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, pair) ||
		   (visit->pool = fork()) < 0) {
		ret = fail_errno(error, "cannot start the pool's process");
	} else {
		if (!visit->pool)
			be_pool(visit->options, pair[1]);
		close(pair[1]);
		ret = remote_open(&visit->remote, pair[0], error);
	}
	visit->is_connected = !ret;
	return ret;
}

/* A pool ends a guest that we own when we stop talking, and hangs up once its frames are free. */
static void leave(struct visit *visit)
{
	char ignored[4096];

	close_sent(visit);
	json_decref(visit->kinds);
	vm_config_close(&visit->agent);
	vm_config_close(&visit->console);
	for (unsigned i = 0; i < visit->job.nr_shares; i++)
		vm_config_close(&visit->shares[i]);
	if (visit->is_connected) {
		shutdown(visit->remote.fd, SHUT_WR);
		while (visit->owns_guest && read(visit->remote.fd, ignored, sizeof(ignored)) > 0)
			;
		json_decref(visit->remote.events);
		remote_close(&visit->remote);
	}
	if (visit->pool > 0)
		waitpid(visit->pool, NULL, 0);
	job_clear(&visit->job);
	supplies_clear(&visit->supplies, visit->owns_guest);
}

static int add_word(json_t *words, const char *word, struct error *error)
{
	if (json_array_append_new(words, json_string(word)))
		return fail(error, EINVAL,
			    "'%.60s' is not UTF-8, which the monitor needs; rename it", word);
	return 0;
}

/* Of an option that is given twice, the last counts. */
static int describe_launch(struct visit *visit, bool is_remote, json_t **args, struct error *error)
{
	const struct options *options = visit->options;
	const char *const for_agent[] = { "--agent", "--append", visit->supplies.cmdline,
					  "--transport", visit->supplies.pci ? "pci" : "mmio" };
	char *directory = getcwd(NULL, 0);
	json_t *words = json_array();
	int ret = 0;

	*args = json_pack("{s:o}", "options", words);
	for (unsigned i = 0; !ret && i < options->nr_guest_words; i++)
		ret = add_word(words, options->guest_words[i], error);
	for (size_t i = 0; !ret && visit->supplies.cmdline && i < ARRAY_SIZE(for_agent); i++)
		ret = add_word(words, for_agent[i], error);
	/* The pool keeps it for the console, which we copy. */
	if (!ret && options->vm.serial == SERIAL_STDIO)
		ret = add_word(words, "--serial=none", error);
	if (!ret && is_remote && json_object_set_new(*args, "directory", json_string(directory)))
		ret = fail(error, EINVAL,
			   "the current directory is gone, or its name is not UTF-8; use another");
	free(directory);
	return ret;
}

static enum status launch(struct visit *visit, const char *socket, json_t **guest,
			  struct error *error)
{
	struct options *options = visit->options;
	json_t *args = NULL;
	int ret = options->job.command ? job_init(&visit->job, &options->job, error) : 0;

	if (!ret)
		ret = supplies_make(&visit->supplies, options, error);
	if (!ret && describe_launch(visit, socket, &args, error)) {
		json_decref(args);
		return STATUS_USAGE;
	}
	add_descriptor(visit, "initrd", &options->vm.initrd_fd);
	for (unsigned i = 0; i < options->vm.nr_nets; i++)
		add_descriptor(visit, "net", &options->vm.net_fds[i]);
	if (!ret)
		ret = connect_to_pool(visit, socket, error);
	if (!ret && options->vm.has_agent)
		ret = add_agent_sockets(visit, error);
	if (!ret)
		ret = call(visit, "launch", json_incref(args), guest, error);
	json_decref(args);
	visit->owns_guest = ret || options->vm.has_agent;
	if (ret)
		return STATUS_JOB_FAILED;
	if (socket && *get_text(*guest, "warning"))
		fprintf(stderr, "buddyvm: warning: %s\n", get_text(*guest, "warning"));
	return options->vm.has_agent ? attend_guest(visit, *guest, error) : STATUS_DONE;
}

enum status visit_new_guest(struct options *options, const char *socket, struct gate *gate,
			    struct error *error)
{
	struct visit visit = { .options = options, .gate = gate, .kinds = json_array() };
	json_t *guest = NULL;
	enum status status = launch(&visit, socket, &guest, error);

	if (!status && !options->job.command && visit.owns_guest &&
	    remote_call(&visit.remote, "disown", NULL, NULL, error))
		status = STATUS_FAILED;
	if (!status && !options->job.command) {
		visit.owns_guest = false;
		puts(get_text(guest, "name"));
	}
	json_decref(guest);
	leave(&visit);
	if (!visit.retry_with_pci)
		return status == STATUS_JOB_FAILED && !options->job.command ? STATUS_FAILED
									    : status;
	options->vm.transport = TRANSPORT_PCI;
	*error->text = '\0';
	return visit_new_guest(options, socket, gate, error);
}

enum status visit_guest(struct options *options, const char *socket, const char *name,
			struct gate *gate, struct error *error)
{
	struct visit visit = { .options = options, .gate = gate, .kinds = json_array() };
	enum status status = STATUS_JOB_FAILED;
	json_t *guest = NULL;

	if (!job_init(&visit.job, &options->job, error) &&
	    !connect_to_pool(&visit, socket, error) && !add_agent_sockets(&visit, error) &&
	    !call(&visit, "attach", json_pack("{s:o*}", "name", name ? json_text(name) : NULL),
		  &guest, error))
		status = attend_guest(&visit, guest, error);
	json_decref(guest);
	leave(&visit);
	return status;
}
