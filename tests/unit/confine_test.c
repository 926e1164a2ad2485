/* What a helper could still do if a guest had taken it over. */
#include <fcntl.h>
#include <grp.h>
#include <linux/landlock.h>
#include <seccomp.h>
#include <setjmp.h>
#include <signal.h>
#include <stdarg.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cmocka.h>
#undef fail /* ours is another */

#include "vmm/job/confine.h"
#include "vmm/job/resolver.h"

#define NOBODY 65534
#define REFUSED 77
/* Ends the child with the line's number. */
#define expect(condition) ((condition) ? (void)0 : _exit(__LINE__))

enum host {
	AS_WE_ARE,
	AS_ORDINARY_USER,
	WITHOUT_NAMESPACES,
	NR_HOSTS
};

static char scratch[] = "/tmp/buddyvm-confine-XXXXXX", share[64], secret[64];

static int set_up(void **state)
{
	(void)state;
	must(mkdtemp(scratch));
	snprintf(share, sizeof(share), "%s/share", scratch);
	snprintf(secret, sizeof(secret), "%s/secret", scratch);
	umask(0);
	return chmod(scratch, 0777) || mkdir(share, 0777) || close(creat(secret, 0666));
}

static int tear_down(void **state)
{
	(void)state;
	return unlink(secret) || rmdir(share) || rmdir(scratch);
}

static void become(enum host host)
{
	scmp_filter_ctx rules = seccomp_init(SCMP_ACT_ALLOW);

	if (host != AS_WE_ARE && !geteuid())
		expect(!setgroups(0, NULL) && !setgid(NOBODY) && !setuid(NOBODY) &&
		       !prctl(PR_SET_DUMPABLE, 1));
	if (host == WITHOUT_NAMESPACES)
		expect(!seccomp_rule_add(rules, SCMP_ACT_ERRNO(EPERM), SYS_unshare, 0) &&
		       !seccomp_load(rules));
}

/* On a host without Landlock, a helper that gets no namespace must not start. */
static void on_every_host(void (*attempt)(void))
{
	bool has_landlock =
		syscall(SYS_landlock_create_ruleset, NULL, 0, LANDLOCK_CREATE_RULESET_VERSION) >= 2;

	for (enum host host = 0; host < NR_HOSTS; host++) {
		pid_t child = fork();
		int status;

		if (!child) {
			become(host);
			attempt();
			_exit(0);
		}
		assert_int_equal(waitpid(child, &status, 0), child);
		assert_true(WIFEXITED(status));
		assert_int_equal(WEXITSTATUS(status),
				 host == WITHOUT_NAMESPACES && !has_landlock ? REFUSED : 0);
	}
}

static int confine(bool read_only)
{
	static const int calls[] = { SYS_unlinkat, SYS_mknodat };
	struct tree tree = { .path = share, .flags = read_only ? TREE_READ_ONLY : 0 };
	struct error error;
	int top;

	if (confine_to_share(&tree, &top, &error))
		_exit(REFUSED);
	expect(!confine_calls(calls, ARRAY_SIZE(calls), read_only, &error));
	return top;
}

static void leave_the_share(void)
{
	pid_t parent = getppid();
	int top = confine(false);

	expect(openat(top, "file", O_CREAT | O_RDWR, 0644) >= 0 && !unlinkat(top, "file", 0));
	expect(open(secret, O_RDONLY) < 0 && openat(top, "../secret", O_RDONLY) < 0);
	expect(open("../environ", O_RDONLY) < 0 && open(secret, O_WRONLY) < 0);
	expect(mknodat(top, "null", S_IFCHR | 0666, 0x103) < 0);
	expect(socket(AF_INET, SOCK_STREAM, 0) < 0 && kill(parent, 0) < 0 && fork() < 0);
	expect(mmap(NULL, 1, PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) == MAP_FAILED);
}

static void write_to_read_only(void)
{
	int top = confine(true);

	expect(openat(top, ".", O_RDONLY) >= 0 && openat(top, "file", O_CREAT | O_RDWR, 0644) < 0);
}

static void leave_the_network(void)
{
	static const int calls[] = { SYS_socket, SYS_bind };
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	struct error error;
	int pair[2];

	expect(!socketpair(AF_UNIX, SOCK_SEQPACKET, 0, pair));
	snprintf(address.sun_path, sizeof(address.sun_path), "%s/socket", scratch);
	if (confine_to_no_files(&error))
		_exit(REFUSED);
	expect(!confine_calls(calls, ARRAY_SIZE(calls), true, &error));
	expect(socket(AF_INET, SOCK_STREAM, 0) >= 0 && socket(AF_UNIX, SOCK_STREAM, 0) < 0);
	expect(open(secret, O_RDONLY) < 0 && open("/new", O_CREAT, 0644) < 0);
	expect(open("../environ", O_RDONLY) < 0);
	expect(bind(pair[0], (struct sockaddr *)&address, sizeof(address)) < 0);
}

static void read_the_name_servers(void)
{
	static const int calls[] = { SYS_fcntl, SYS_rt_sigreturn };
	struct stat first, second;
	struct error error;

	expect(!resolver_start_reader(&error));
	if (confine_to_no_files(&error))
		_exit(REFUSED);
	expect(!resolver_trap_calls(&error) &&
	       !confine_calls(calls, ARRAY_SIZE(calls), true, &error));
	for (int i = 0; i < 2; i++) {
		FILE *file = fopen("/etc/resolv.conf", "r");
		char word[16];

		expect(file && fscanf(file, "%15s", word) == 1 && !strcmp(word, "nameserver"));
		fclose(file);
	}
	expect(!stat("/etc/resolv.conf", &first) && !stat("/etc/resolv.conf", &second) &&
	       first.st_ino != second.st_ino);
	expect(open(secret, O_RDONLY) < 0 && stat(secret, &first) < 0);
}

static void a_file_server_has_its_share_and_nothing_else(void **state)
{
	(void)state;
	on_every_host(leave_the_share);
}

static void a_read_only_server_cannot_write(void **state)
{
	(void)state;
	on_every_host(write_to_read_only);
}

static void a_user_network_has_ipv4_and_no_files(void **state)
{
	(void)state;
	on_every_host(leave_the_network);
}

static void a_user_network_learns_the_name_servers(void **state)
{
	(void)state;
	on_every_host(read_the_name_servers);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_file_server_has_its_share_and_nothing_else),
		cmocka_unit_test(a_read_only_server_cannot_write),
		cmocka_unit_test(a_user_network_has_ipv4_and_no_files),
		cmocka_unit_test(a_user_network_learns_the_name_servers),
	};

	return cmocka_run_group_tests(tests, set_up, tear_down);
}
