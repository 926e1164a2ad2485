#include "vmm/job/helper.h"

#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

static const int ignored_signals[] = {
	/* A write that raises one of these signals also fails, and the guest is told. */
	SIGPIPE,
	SIGXFSZ,
	/* A scheduler sends these to a job's every process. The command needs us while it ends. */
	SIGHUP,
	SIGINT,
	SIGQUIT,
	SIGTERM,
	SIGUSR1,
	SIGUSR2,
};

struct report {
	int ret;
	struct error error;
};

static void keep_only(int pool, int client)
{
	int null = open("/dev/null", O_RDWR);

	for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
		dup2(null, fd);
	client = fcntl(client, F_DUPFD, HELPER_CLIENT_FD + 1);
	dup2(pool, HELPER_POOL_FD);
	dup2(client, HELPER_CLIENT_FD);
	closefrom(HELPER_CLIENT_FD + 1);
}

static void helper_main(const struct helper_ops *ops, void *context, int pool, int client)
{
	struct report report = { 0 };
	sigset_t none;

	setsid();
	prctl(PR_SET_NAME, ops->name);
	keep_only(pool, client);
	for (char **variable = environ; *variable; variable++)
		explicit_bzero(*variable, strlen(*variable));
	clearenv();
	for (size_t i = 0; i < ARRAY_SIZE(ignored_signals); i++)
		signal(ignored_signals[i], SIG_IGN);
	sigemptyset(&none);
	sigprocmask(SIG_SETMASK, &none, NULL);

	report.ret = ops->prepare(context, &report.error);
	if (write(HELPER_CLIENT_FD, &report, sizeof(report)) > 0 && !report.ret &&
	    read(HELPER_CLIENT_FD, &(char){ 0 }, 1) > 0)
		ops->run(context);
	_exit(0);
}

int helper_start(struct helper *helper, const struct helper_ops *ops, void *context, int socket,
		 struct error *error)
{
	int pair[2] = { -1, -1 }, ret = 0;
	pid_t pid = socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, pair) ? -1 : fork();

	if (!pid)
		helper_main(ops, context, socket, pair[1]);
	if (pid < 0) {
		ret = fail_errno(error, "cannot start %s", ops->name);
		close(pair[0]);
	}
	*helper = (struct helper){ ops->name, MAX(pid, 0), pair[0] };
	close(pair[1]);
	close(socket);
	return ret;
}

int helper_wait_ready(struct helper *helper, struct error *error)
{
	struct report report;

	if (read(helper->fd, &report, sizeof(report)) != sizeof(report))
		return fail(error, EPIPE, "%s ended as it started", helper->name);
	if (report.ret)
		*error = report.error;
	return report.ret;
}

void helper_resume(const struct helper *helper)
{
	send(helper->fd, "", 1, MSG_NOSIGNAL);
}

void helper_leave(struct helper *helper, int timeout_ms)
{
	if (!helper->pid)
		return;
	shutdown(helper->fd, SHUT_WR);
	poll(&(struct pollfd){ helper->fd, 0, 0 }, 1, timeout_ms);
	waitpid(helper->pid, NULL, WNOHANG);
	close(helper->fd);
	helper->pid = 0;
}
