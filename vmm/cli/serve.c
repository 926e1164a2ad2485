/* The process that holds a pool, under `serve` and `run`. */
#include <malloc.h>
#include <poll.h>
#include <signal.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include "base/sandbox.h"
#include "vmm/cli/cli.h"
#include "vmm/cli/terminal.h"
#include "vmm/options/options.h"

struct process {
	struct options *options;
	struct pool *pool;
	struct vmm vmm;
	struct monitor monitor;
	struct terminal terminal;
	int signals, holder;
};

/* Before any thread exists, so that all of them inherit it. */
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
	/* The write that raises either also fails, and that is handled. */
	signal(SIGPIPE, SIG_IGN);
	signal(SIGXFSZ, SIG_IGN);
	signal(VCPU_KICK_SIGNAL, SIG_IGN); /* until there is a vCPU */

	sigemptyset(&endings);
	sigaddset(&endings, SIGINT);
	sigaddset(&endings, SIGTERM);
	/* Under nohup it stays ignored. */
	if (signal(SIGHUP, SIG_IGN) != SIG_IGN)
		sigaddset(&endings, SIGHUP);
	sigprocmask(SIG_BLOCK, &endings, NULL);
	process->signals = signalfd(-1, &endings, SFD_CLOEXEC);
	return process->signals < 0 ? fail_errno(error, "signalfd") : 0;
}

static int start_only_guest(struct process *process, struct error *error)
{
	struct vm *vm;
	int ret = vmm_launch(&process->vmm, &process->options->vm, NULL, &vm, error);

	if (ret)
		return ret;
	if (vm->config.serial == SERIAL_KEPT || vm->config.serial == SERIAL_STDIO)
		ret = terminal_start(&process->terminal, &process->monitor, vm->console, error);
	vm_put(vm);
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
	if (!ret && process->holder >= 0)
		monitor_add_holder(monitor, process->holder);
	else if (!ret && monitor->one_guest)
		ret = start_only_guest(process, error);
	if (!ret && process->holder < 0 && options->monitor)
		ret = listener_publish(&monitor->listener, error);
	monitor_close(monitor, ret ? END_QUIT : wait_for_end(process));
	if (terminal_finish(&process->terminal, error))
		ret = -EIO;
	monitor_finish(monitor);
	return ret;
}

static enum status status_of(enum end_reason reason)
{
	if (reason == END_PANIC || reason == END_CRASH)
		return STATUS_CRASHED;
	return reason == END_HOST_ERROR ? STATUS_FAILED : STATUS_DONE;
}

enum status hold_pool(struct options *options, int holder, struct error *error)
{
	struct process process = { .options = options, .holder = holder };
	enum status status = STATUS_FAILED;

	options->pool.log = log_line;
	if (prepare_process(&process, error) || options_lay_out_pool(options, error) ||
	    pool_create(&options->pool, &process.pool, error))
		return STATUS_FAILED;
	if (options_apply_settings(options, process.pool, error))
		status = STATUS_USAGE;
	else if (!serve(&process, error))
		status = status_of(process.monitor.last_end);
	pool_destroy(process.pool);
	return status;
}

enum status cli_serve(int argc, const char *const *argv, struct error *error)
{
	struct options *options = options_create(NULL);
	int ret = options_parse(options, OPTIONS_POOL | OPTIONS_PROCESS, argc, argv, error);

	if (!ret && !options->monitor)
		ret = fail(error, EINVAL,
			   "serve needs --monitor SOCKET, through which guests are launched");

	enum status status = ret ? STATUS_USAGE : hold_pool(options, -1, error);

	options_destroy(options);
	return status;
}
