#include <fcntl.h>
#include <setjmp.h>
#include <signal.h>
#include <stdarg.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cmocka.h>
#undef fail /* ours is another */

#include "base/sandbox.h"

enum outcome {
	ALLOWED,
	REFUSED,
	KILLED
};

struct attempt {
	bool (*call)(void);
	bool worked;
};

static void attempt_main(void *argument)
{
	struct attempt *attempt = argument;

	attempt->worked = attempt->call();
}

/* Makes the call on a thread of this role, in a process of its own. */
static enum outcome attempt_as(enum thread_role role, bool (*call)(void))
{
	pid_t child = fork();
	int status;

	if (!child) {
		struct attempt attempt = { .call = call };
		struct thread thread;
		struct error error;

		setrlimit(RLIMIT_CORE, &(struct rlimit){ 0, 0 });
		if (sandbox_enable(&error) ||
		    thread_start(&thread, role, "attempt", attempt_main, &attempt, &error))
			_exit(99);
		thread_join(&thread);
		_exit(attempt.worked ? ALLOWED : REFUSED);
	}
	assert_int_equal(waitpid(child, &status, 0), child);
	return WIFSIGNALED(status) && WTERMSIG(status) == SIGSYS ? KILLED : WEXITSTATUS(status);
}

static bool open_a_file(void)
{
	return open("/dev/null", O_RDONLY) >= 0;
}

static bool open_a_socket(void)
{
	return socket(AF_UNIX, SOCK_STREAM, 0) >= 0;
}

static bool start_a_process(void)
{
	return fork() >= 0;
}

static bool run_a_program(void)
{
	return execl("/bin/true", "true", NULL) == 0;
}

static bool map_code(void)
{
	return mmap(NULL, PAGE_BYTES, PROT_READ | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) !=
	       MAP_FAILED;
}

static bool read_a_descriptor(void)
{
	return read(-1, NULL, 0) < 0 && errno == EBADF;
}

static bool control_a_descriptor(void)
{
	return ioctl(-1, FIOCLEX) < 0 && errno == EBADF;
}

static void no_thread_may_start_programs_map_code_or_open_sockets(void **state)
{
	bool (*const calls[])(void) = { open_a_socket, start_a_process, run_a_program, map_code };

	(void)state;
	for (size_t i = 0; i < ARRAY_SIZE(calls); i++) {
		assert_int_equal(attempt_as(THREAD_CONTROL, calls[i]), REFUSED);
		assert_int_equal(attempt_as(THREAD_DEVICE, calls[i]), KILLED);
		assert_int_equal(attempt_as(THREAD_VCPU, calls[i]), KILLED);
	}
}

static void only_control_threads_open_files_and_use_any_ioctl(void **state)
{
	bool (*const calls[])(void) = { open_a_file, control_a_descriptor };

	(void)state;
	for (size_t i = 0; i < ARRAY_SIZE(calls); i++) {
		assert_int_equal(attempt_as(THREAD_CONTROL, calls[i]), ALLOWED);
		assert_int_equal(attempt_as(THREAD_DEVICE, calls[i]), KILLED);
		assert_int_equal(attempt_as(THREAD_VCPU, calls[i]), KILLED);
	}
}

static void vcpu_threads_may_not_even_read(void **state)
{
	(void)state;
	assert_int_equal(attempt_as(THREAD_DEVICE, read_a_descriptor), ALLOWED);
	assert_int_equal(attempt_as(THREAD_VCPU, read_a_descriptor), KILLED);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(no_thread_may_start_programs_map_code_or_open_sockets),
		cmocka_unit_test(only_control_threads_open_files_and_use_any_ioctl),
		cmocka_unit_test(vcpu_threads_may_not_even_read),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
