#include "vmm/oci/hooks.h"

#include <poll.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/pidfd.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/thread.h"
#include "vmm/job/agent.h"

#define STATUS_CANNOT_RUN 127
#define QUOTED_BYTES 200

static void become_hook(const struct container *container, json_t *hook,
			const struct host_namespaces *host, int output)
{
	const char *path = spec_text(hook, "path"), **arguments = spec_list(hook, "args");
	int state = memfd_create("state", MFD_CLOEXEC);
	sigset_t none;

	sigemptyset(&none);
	sigprocmask(SIG_SETMASK, &none, NULL);
	signal(SIGPIPE, SIG_DFL);
	if (!json_dumpfd(container_state(container), state, 0) && !lseek(state, 0, SEEK_SET) &&
	    dup2(state, STDIN_FILENO) >= 0 && dup2(output, STDOUT_FILENO) >= 0 &&
	    dup2(output, STDERR_FILENO) >= 0 && (!host || host_namespaces_enter(host))) {
		(void)!chdir(spec_text(container->state, "bundle"));
		closefrom(STDERR_FILENO + 1);
		execve(path, (char **)(*arguments ? arguments : (const char *[]){ path, NULL }),
		       spec_at(hook, "env") ? (char **)spec_list(hook, "env") : environ);
	}
	_exit(STATUS_CANNOT_RUN);
}

static int run_hook(const struct container *container, json_t *hook,
		    const struct host_namespaces *host, int output, struct error *error)
{
	const char *path = spec_text(hook, "path");
	uint64_t timeout_s = spec_number(hook, "timeout");
	uint64_t due_ms = timeout_s ? now_ms() + 1000 * timeout_s : NEVER;
	pid_t pid = fork();
	int status = 0;

	if (pid < 0)
		return fail_errno(error, "cannot start %s", path);
	if (!pid)
		become_hook(container, hook, host, output);

	struct pollfd end = { pidfd_open(pid, 0), POLLIN, 0 };

	while (end.fd >= 0 && now_ms() < due_ms && poll(&end, 1, timeout_until(due_ms)) <= 0)
		;
	if (!end.revents)
		kill(pid, SIGKILL);
	waitpid(pid, &status, 0);
	close_fd(end.fd);
	if (!end.revents)
		return fail(error, ETIMEDOUT, "%s did not end within %lu s", path, timeout_s);
	return status ? fail(error, EIO, "%s ended with status %d", path,
			     WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status))
		      : 0;
}

/* Our streams are the container's, so a hook's output shows only in the message of its failure. */
int hooks_run(const struct container *container, const char *point,
	      const struct host_namespaces *host, struct error *error)
{
	for_each_item(hook, spec_at(spec_at(container->state, "config.hooks"), point)) {
		int output = memfd_create("output", MFD_CLOEXEC);
		struct error problem;
		int ret = run_hook(container, hook, host, output, &problem);
		char said[QUOTED_BYTES + 1] = "";

		(void)!pread(output, said, QUOTED_BYTES, 0);
		copy_printable(said, said, strcspn(said, "\n"), false);
		close_fd(output);
		if (ret && error)
			return fail(error, -ret, "a %s hook failed: %.250s%s%s", point,
				    problem.text, *said ? ": " : "", said);
		if (ret)
			fprintf(stderr, "buddyvm: warning: a %s hook failed: %s%s%s\n", point,
				problem.text, *said ? ": " : "", said);
	}
	return 0;
}
