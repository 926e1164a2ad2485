#include "vmm/job/resolver.h"

#include <fcntl.h>
#include <limits.h>
#include <seccomp.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/util.h"

#define RESOLVER "/etc/resolv.conf"
#define READER_SOCKET_FD 3
#define READER_COPY_FD 4

/* The helper's, for its signal handler. */
static int reader_socket, copy_fd;

/* A file that is missing is like an empty one. */
static void read_resolver(char text[RESOLVER_MAX_BYTES])
{
	int fd = open(RESOLVER, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
	ssize_t size = fd < 0 ? 0 : read(fd, text, RESOLVER_MAX_BYTES - 1);

	text[MAX(size, 0)] = '\0';
	if (fd >= 0)
		close(fd);
}

static bool has_keyword(const char *line, const char *keyword)
{
	return strcspn(line, " \t") == strlen(keyword) && !strncmp(line, keyword, strlen(keyword));
}

void resolver_send_settings(struct channel *channel)
{
	char text[RESOLVER_MAX_BYTES], host[HOST_NAME_MAX + 1] = "";
	char lines[sizeof(text) + sizeof(host) + sizeof("search \n")], *end = lines;
	bool has_search = false;

	read_resolver(text);
	for (char *rest = text, *line; (line = strsep(&rest, "\n"));) {
		bool is_search = has_keyword(line, "search") || has_keyword(line, "domain");

		if (is_search || has_keyword(line, "options") || has_keyword(line, "sortlist"))
			end = stpcpy(stpcpy(end, line), "\n");
		has_search |= is_search;
	}
	/* By default the host searches its own domain. The guest's name has none. */
	if (!has_search && !gethostname(host, sizeof(host) - 1) && strchr(host, '.'))
		end += sprintf(end, "search %s\n", strchr(host, '.') + 1);
	channel_send(channel, MESSAGE_RESOLVER, lines, end - lines);
}

/* Without a name server in the file, the host asks its own loopback. libslirp would ask nobody. */
static void write_name_servers(int fd)
{
	char text[RESOLVER_MAX_BYTES];

	read_resolver(text);
	if (ftruncate(fd, 0) || lseek(fd, 0, SEEK_SET))
		return;
	for (char *rest = text, *line; (line = strsep(&rest, "\n"));)
		if (has_keyword(line, "nameserver"))
			dprintf(fd, "%s\n", line);
	if (!lseek(fd, 0, SEEK_CUR))
		dprintf(fd, "nameserver 127.0.0.1\n");
}

/* It takes nothing from the helper but the wish for a copy. */
static void be_reader(int socket)
{
	char byte;

	prctl(PR_SET_NAME, "buddyvm-dns");
	dup2(socket, READER_SOCKET_FD);
	dup2(copy_fd, READER_COPY_FD);
	closefrom(READER_COPY_FD + 1);
	(void)!chdir("/");
	while (read(READER_SOCKET_FD, &byte, 1) > 0) {
		write_name_servers(READER_COPY_FD);
		send(READER_SOCKET_FD, "", 1, MSG_NOSIGNAL);
	}
	_exit(0);
}

int resolver_start_reader(struct error *error)
{
	int pair[2];
	pid_t pid;

	/* In this order, the reader's descriptors do not overwrite each other as they are moved. */
	if (socketpair(AF_UNIX, SOCK_SEQPACKET, 0, pair) ||
	    (copy_fd = memfd_create("resolv.conf", 0)) < 0 || (pid = fork()) < 0)
		return fail_errno(error, "cannot start the user network's reader of " RESOLVER);
	if (!pid)
		be_reader(pair[1]);
	close(pair[1]);
	reader_socket = pair[0];
	return 0;
}

/* If the reader has been killed, its last copy stays in use. */
static long open_copy(void)
{
	char byte;

	if (write(reader_socket, "", 1) > 0)
		(void)!read(reader_socket, &byte, 1);
	lseek(copy_fd, 0, SEEK_SET);
	return fcntl(copy_fd, F_DUPFD, 0);
}

/* The file is always a new one. So libslirp reads it again, which it does at most once a second. */
static long stat_copy(struct stat *status)
{
	static ino_t inode;

	*status = (struct stat){ .st_ino = ++inode, .st_mode = S_IFREG | 0444 };
	return 0;
}

/* Both calls take a directory and a path. Newer libraries use newfstatat for fstat() too. */
static void on_trap(int number, siginfo_t *info, void *context)
{
	greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
	const char *path;
	struct stat *status;
	long ret = -1;

	(void)number;
	memcpy(&path, &registers[REG_RSI], sizeof(registers[0]));
	memcpy(&status, &registers[REG_RDX], sizeof(registers[0]));
	errno = ENOENT;
	if (!strcmp(path, RESOLVER))
		ret = info->si_syscall == SYS_openat ? open_copy() : stat_copy(status);
	else if (!*path && info->si_syscall == SYS_newfstatat)
		ret = syscall(SYS_fstat, registers[REG_RDI], status);
	registers[REG_RAX] = ret < 0 ? -errno : ret;
}

int resolver_trap_calls(struct error *error)
{
	const struct sigaction action = { .sa_sigaction = on_trap, .sa_flags = SA_SIGINFO };
	scmp_filter_ctx rules = seccomp_init(SCMP_ACT_ALLOW);
	int ret = 0;

	if (!rules || sigaction(SIGSYS, &action, NULL) ||
	    seccomp_rule_add(rules, SCMP_ACT_TRAP, SYS_openat, 0) ||
	    seccomp_rule_add(rules, SCMP_ACT_TRAP, SYS_newfstatat, 0) || seccomp_load(rules))
		ret = fail(
			error, ENOTSUP,
			"cannot confine a helper process; use a kernel with CONFIG_SECCOMP_FILTER");
	seccomp_release(rules);
	return ret;
}
