/* The process that has a pool, under `serve` and `run`. */
#include <fcntl.h>
#include <malloc.h>
#include <poll.h>
#include <signal.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include "base/sandbox.h"
#include "vmm/cli/cli.h"
#include "vmm/client/terminal.h"
#include "vmm/job/clone.h"
#include "vmm/job/request.h"
#include "vmm/snapshot/snapshot.h"

struct process {
	struct options *options;
	struct pool *pool;
	struct vmm vmm;
	struct monitor monitor;
	struct terminal terminal;
	int signals;
	/* Under `run`, one of these brings the guest: */
	int owner_fd;
	struct request *request;
};

/* Runs before any thread exists, so that all threads inherit these settings. */
static int prepare_process(struct process *process, struct error *error)
{
	struct rlimit files;
	sigset_t endings;

	/*
	 * More malloc arenas would cost memory for each guest, and the C library opens files to
	 * manage them, which the filters of device and vCPU threads forbid.
	 */
	mallopt(M_ARENA_MAX, 1);
	if (!getrlimit(RLIMIT_NOFILE, &files)) {
		files.rlim_cur = files.rlim_max;
		setrlimit(RLIMIT_NOFILE, &files);
	}
	/* A write that raises one of these signals also fails, and that failure is handled. */
	signal(SIGPIPE, SIG_IGN);
	signal(SIGXFSZ, SIG_IGN);
	signal(VCPU_KICK_SIGNAL, SIG_IGN); /* until there is a vCPU */

	sigemptyset(&endings);
	sigaddset(&endings, SIGINT);
	sigaddset(&endings, SIGTERM);
	/* Under nohup, SIGHUP stays ignored. */
	if (signal(SIGHUP, SIG_IGN) != SIG_IGN)
		sigaddset(&endings, SIGHUP);
	sigprocmask(SIG_BLOCK, &endings, NULL);
	process->signals = signalfd(-1, &endings, SFD_CLOEXEC);
	return process->signals < 0 ? fail_errno(error, "signalfd") : 0;
}

static int launch_own_guest(struct process *process, struct error *error)
{
	struct request *request = process->request;
	int ret = monitor_launch(&process->monitor, request->args, request->fds, request->nr_fds,
				 error);

	request_close_fds(request);
	if (!ret && process->terminal.serial_fd >= 0)
		ret = terminal_start(&process->terminal, &process->monitor, error);
	return ret;
}

static enum end_reason wait_for_end(struct process *process)
{
	struct monitor *monitor = &process->monitor;
	struct pollfd fds[] = { { monitor->exit_doorbell, POLLIN, 0 },
				{ process->signals, POLLIN, 0 },
				{ monitor->listener.fd, POLLIN, 0 } };
	struct signalfd_siginfo signal;

	while (poll(fds, ARRAY_SIZE(fds), -1) < 0 || !fds[0].revents) {
		if (fds[1].revents && read(process->signals, &signal, sizeof(signal)) > 0 &&
		    !(signal.ssi_signo == SIGINT && terminal_interrupt(&process->terminal)))
			return END_SIGNAL;
		if (fds[2].revents)
			monitor_accept(monitor);
	}
	return END_QUIT;
}

/* Under `run`, no more of the pool can be used than its one guest has. */
static void warn_of_host_limit(const struct process *process)
{
	const struct options *options = process->options;
	struct host_memory host = host_memory();
	uint64_t size_bytes = 0;

	for (unsigned i = 0; i < options->pool.nr_memory; i++)
		size_bytes += options->pool.memory[i].size_bytes;

	uint64_t guest_bytes = vm_config_has_guest(&options->vm)
				       ? options->vm.memory.nr_pages * PAGE_BYTES
				       : size_bytes;

	if (MIN(size_bytes, guest_bytes) + PROCESS_OVERHEAD_BYTES > host.limit_bytes)
		pool_log(process->pool,
			 "warning: the pool has %s but %s has only %s, so busy guests can get the "
			 "process stalled or killed; make the pool smaller",
			 SIZE_TEXT(size_bytes), host.limited_by.text, SIZE_TEXT(host.limit_bytes));
}

static int serve(struct process *process, struct error *error)
{
	const struct options *options = process->options;
	struct monitor *monitor = &process->monitor;

	warn_of_host_limit(process);
	vmm_init(&process->vmm, process->pool);
	process->vmm.swap_file = file_identify(options->swap_path);
	int ret = monitor_init(monitor, &process->vmm, error);

	monitor->one_guest = vm_config_has_guest(&options->vm);
	if (!ret && options->monitor)
		ret = listener_open(&monitor->listener, options->monitor, error);
	if (!ret && !options->no_seccomp)
		ret = sandbox_enable(error);
	malloc_trim(0);
	if (!ret && process->owner_fd >= 0)
		monitor_add_owner(monitor, process->owner_fd);
	else if (!ret && process->request)
		ret = launch_own_guest(process, error);
	else if (!ret)
		ret = listener_publish(&monitor->listener, error);
	monitor_close(monitor, ret ? END_QUIT : wait_for_end(process));
	if (terminal_finish(&process->terminal, error))
		ret = -EIO;
	monitor_finish(monitor);
	return ret;
}

static int serve_pool(struct process *process, struct error *error)
{
	struct options *options = process->options;

	options->pool.log = log_line;
	if (prepare_process(process, error) || options_lay_out_pool(options, error) ||
	    pool_create(&options->pool, &process->pool, error))
		return -EIO;

	int ret = options_apply_settings(options, process->pool, error) ? -EUSAGE : 0;

	if (!ret && (serve(process, error) || process->monitor.last_end == END_HOST_ERROR))
		ret = -EIO;
	if (!ret &&
	    (process->monitor.last_end == END_PANIC || process->monitor.last_end == END_CRASH))
		ret = -ECRASHED;
	pool_destroy(process->pool);
	return ret;
}

int serve_one_guest(struct options *options, struct error *error)
{
	struct request request = { .args = json_object() };
	struct process process = { options, .terminal.serial_fd = -1, .owner_fd = -1,
				   .request = &request };
	int ret = request_describe_guest(&request, options, error);

	/* The launch opens the snapshot for itself. */
	snapshot_destroy(options->vm.snapshot);
	options->vm.snapshot = NULL;
	if (!ret && (options->vm.serial == SERIAL_KEPT || options->vm.serial == SERIAL_STDIO))
		ret = request_add_socket(&request, "console", SOCK_STREAM,
					 &process.terminal.serial_fd, error);
	if (!ret)
		ret = clone_start_sender(&request, &options->vm, error);
	if (!ret)
		ret = serve_pool(&process, error);
	request_clear(&request, true);
	return ret;
}

/* The pool has a session of its own, so that Ctrl-C reaches the command alone. */
void serve_for_parent(struct options *options, int fd)
{
	struct process process = { options, .owner_fd = STDERR_FILENO + 1 };
	struct error error = { "" };

	setsid();
	dup2(fd, process.owner_fd);
	closefrom(process.owner_fd + 1);
	dup2(open("/dev/null", O_RDONLY), STDIN_FILENO);
	fcntl(process.owner_fd, F_SETFL, O_NONBLOCK);
	serve_pool(&process, &error);
	/* The client gets the error in place of a greeting. */
	if (*error.text)
		json_dumpfd(command_error(NULL, error.text), process.owner_fd, 0);
	_exit(*error.text && write(process.owner_fd, "\n", 1) < 0);
}

int cli_serve(int argc, const char *const *argv, struct error *error)
{
	struct options *options = options_create(NULL);
	int ret = options_parse(options, OPTIONS_POOL | OPTIONS_PROCESS, argc, argv, error);

	if (!ret && !options->monitor)
		ret = fail(error, EUSAGE,
			   "serve needs --monitor SOCKET, through which guests are launched");
	if (!ret)
		ret = serve_pool(&(struct process){ options, .owner_fd = -1 }, error);
	options_destroy(options);
	return ret;
}
