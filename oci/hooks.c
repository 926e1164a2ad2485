#include "oci/hooks.h"

#include <poll.h>
#include <sched.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/pidfd.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/thread.h"

#define STATUS_CANNOT_RUN 127

/* Its output must not pass for the container's. */
static void become_hook(const struct record *record, json_t *hook, int namespace)
{
	const char *path = spec_text(hook, "path"), **arguments = spec_list(hook, "args");
	int state = memfd_create("state", MFD_CLOEXEC);
	sigset_t none;

	sigemptyset(&none);
	sigprocmask(SIG_SETMASK, &none, NULL);
	signal(SIGPIPE, SIG_DFL);
	if (!json_dumpfd(record_state(record), state, 0) && !lseek(state, 0, SEEK_SET) &&
	    dup2(state, STDIN_FILENO) >= 0 && dup2(STDERR_FILENO, STDOUT_FILENO) >= 0 &&
	    (namespace < 0 || !setns(namespace, CLONE_NEWNET))) {
		closefrom(STDERR_FILENO + 1);
		execve(path, (char **)(*arguments ? arguments : (const char *[]){ path, NULL }),
		       spec_at(hook, "env") ? (char **)spec_list(hook, "env") : environ);
	}
	_exit(STATUS_CANNOT_RUN);
}

static int run_hook(const struct record *record, json_t *hook, int namespace, struct error *error)
{
	const char *path = spec_text(hook, "path");
	uint64_t timeout_s = spec_number(hook, "timeout");
	uint64_t due_ms = timeout_s ? now_ms() + 1000 * timeout_s : NEVER;
	pid_t pid = fork();
	int status = 0;

	if (pid < 0)
		return fail_errno(error, "cannot start %s", path);
	if (!pid)
		become_hook(record, hook, namespace);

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

int hooks_run(const struct record *record, const char *point, int namespace, struct error *error)
{
	struct error problem;

	for_each_item(hook, spec_at(spec_at(record->facts, "config.hooks"), point)) {
		int ret = run_hook(record, hook, namespace, &problem);

		if (ret && error)
			return fail(error, -ret, "a %s hook failed: %.400s", point, problem.text);
		if (ret)
			fprintf(stderr, "buddyvm: warning: a %s hook failed: %s\n", point,
				problem.text);
	}
	return 0;
}
