/* Starting a command, and ending all that it has started. */
#include <ctype.h>
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <pty.h>
#include <signal.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/wait.h>

#include "guest/agent/agent.h"

#define STATUS_CANNOT_RUN 126
#define STATUS_NOT_FOUND 127
#define REPORT_FD 3
#define DEFAULT_NR_OPEN (1 << 20)

static bool open_terminal(const struct start_message *start, int *ours, int *theirs)
{
	struct termios settings;

	if (openpty(ours, theirs, NULL, NULL, &start->window) || tcgetattr(*theirs, &settings))
		return failed(
			"cannot open a terminal, for which the kernel needs CONFIG_UNIX98_PTYS");
	settings.c_iflag |= IUTF8;
	if (!start->is_raw) {
		settings.c_lflag &= ~(ECHO | ISIG);
		settings.c_oflag &= ~OPOST;
	}
	tcsetattr(*theirs, TCSANOW, &settings);
	fcntl(*ours, F_SETFL, O_NONBLOCK);
	return true;
}

static bool open_streams(const struct start_message *start, struct command *command, int theirs[3])
{
	int terminal = -1, ends[2];

	command->terminal = -1;
	for (int i = 0; i < 3; i++) {
		if (start->is_terminal[i]) {
			if (terminal < 0 && !open_terminal(start, &command->terminal, &terminal))
				return false;
			command->streams[i] = -1;
			theirs[i] = terminal;
			continue;
		}
		if (i == STDERR_FILENO && start->is_merged) {
			command->streams[i] = -1;
			theirs[i] = dup(theirs[STDOUT_FILENO]);
			continue;
		}
		if (pipe(ends))
			return failed("cannot make a pipe");
		command->streams[i] = ends[i == STDIN_FILENO];
		theirs[i] = ends[i != STDIN_FILENO];
		fcntl(command->streams[i], F_SETFL, O_NONBLOCK);
		/* A command that becomes another user can still open /dev/stdout. */
		fchmod(theirs[i], 0666);
	}
	return true;
}

/* fs.nr_open bounds the limit, and the host's may be higher. A kernel may lack the setting. */
static bool limit_open_files(const uint64_t wanted[2])
{
	const struct rlimit exact = { wanted[0], wanted[1] };
	const struct rlimit bounded = { MIN(wanted[0], DEFAULT_NR_OPEN),
					MIN(wanted[1], DEFAULT_NR_OPEN) };

	if (!setrlimit(RLIMIT_NOFILE, &exact))
		return true;
	write_file("/proc/sys/fs/nr_open", PATH("%lu", wanted[1]));
	return !setrlimit(RLIMIT_NOFILE, &exact) || !setrlimit(RLIMIT_NOFILE, &bounded) ||
	       failed("cannot set the limit on open files");
}

static bool enter_plainly(const struct job *job)
{
	struct kept_list kept;

	if (!job->keeper && !mounts_enter(job, &kept, STDERR_FILENO))
		return false;
	umask(job->start.umask);
	return limit_open_files(job->options.max_open_files);
}

static void exit_unrun(const struct job *job, int code)
{
	const char *program = job->arguments[0];
	char *hidden = code == ENOENT && !job->start.kind ? missing_run_directory(program) : NULL;

	if (hidden)
		dprintf(STDERR_FILENO,
			"buddyvm: cannot run %s: %s; the guest has its own /run, so if it is in "
			"the "
			"host's, add --share %s,at=%s\n",
			program, strerrordesc_np(code), hidden, hidden);
	else
		dprintf(STDERR_FILENO, "buddyvm: cannot run %s: %s\n", program,
			strerrordesc_np(code));
	_exit(code == ENOENT ? STATUS_NOT_FOUND : STATUS_CANNOT_RUN);
}

static void become_command(const struct job *job, const int streams[3], int report)
{
	sigset_t none;

	write_file("/proc/self/oom_score_adj", "0");
	setsid();
	for (int i = 0; i < 3; i++) {
		dup2(streams[i], i);
		if (job->start.is_terminal[i])
			ioctl(i, TIOCSCTTY, 0);
	}
	dup3(report, REPORT_FD, O_CLOEXEC);
	closefrom(REPORT_FD + 1);
	signal(SIGPIPE, SIG_DFL);
	sigemptyset(&none);
	sigprocmask(SIG_SETMASK, &none, NULL);
	environ = job->variables;
	/* Last, since a container's filter may forbid all but running its program. */
	if (!(job->start.kind ? container_enter(job) : enter_plainly(job))) {
		(void)!write(REPORT_FD, failure(), strlen(failure()));
		_exit(1);
	}
	execvp(job->arguments[0], job->arguments);
	exit_unrun(job, errno);
}

bool command_start(struct job *job, struct command *command)
{
	int theirs[3] = { -1, -1, -1 }, report[2] = { -1, -1 };
	char problem[400] = "";

	if (!container_prepare(job) || !open_streams(&job->start, command, theirs))
		return false;

	bool forked = (!keep_is_wanted(job) || keep_enter(job, theirs[STDERR_FILENO])) &&
		      ((!pipe(report) && (command->pid = fork()) >= 0) ||
		       failed("cannot start a process"));

	if (forked && !command->pid)
		become_command(job, theirs, report[1]);
	keep_leave(job);
	if (!forked)
		return false;
	close(report[1]);
	if (job->start.kind == COMMAND_CONTAINER)
		container_announce(command->pid);
	/* The agent keeps the terminal open, or it would hang up when the command closes it. */
	for (int i = 0; i < 3; i++)
		if (!job->start.is_terminal[i])
			close(theirs[i]);

	bool started = read(report[0], problem, sizeof(problem) - 1) == 0;

	close(report[0]);
	errno = 0;
	return started || failed("%s", problem);
}

static pid_t parent_of(const char *pid)
{
	int fd = open(PATH("/proc/%s/stat", pid), O_RDONLY | O_CLOEXEC);
	char line[256] = "";

	if (fd < 0)
		return 0;
	(void)!read(fd, line, sizeof(line) - 1);
	close(fd);

	/* "PID (NAME) STATE PARENT ..." */
	const char *name_end = strrchr(line, ')');

	return name_end ? (pid_t)strtol(name_end + strlen(") S "), NULL, 10) : 0;
}

int command_kill_children(void)
{
	DIR *processes = opendir("/proc");
	int nr_killed = 0;

	if (!processes)
		return -1;
	for (struct dirent *entry; (entry = readdir(processes));)
		if (isdigit(entry->d_name[0]) && parent_of(entry->d_name) == getpid())
			nr_killed += !kill((pid_t)strtol(entry->d_name, NULL, 10), SIGKILL);
	closedir(processes);
	return nr_killed;
}

/* A supervisor is a subreaper, so the children of those that die become its own. */
void command_kill_all(void)
{
	for (int count; waitpid(-1, NULL, WNOHANG) >= 0 && (count = command_kill_children()) >= 0;)
		while (count--)
			wait(NULL);
}
