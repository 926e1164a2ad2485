#include "base/thread.h"

#include <limits.h>
#include <sys/eventfd.h>
#include <sys/prctl.h>
#include <time.h>
#include <unistd.h>

#include "base/sandbox.h"

#ifdef __SANITIZE_THREAD__
/* It keeps most of a MiB of its own there. */
#define STACK_BYTES (2 * MIB)
#else
/* Below a huge page, so that a host with huge pages always on gives a stack none. */
#define STACK_BYTES MIB
#endif

struct start {
	enum thread_role role;
	char name[16];
	void (*run)(void *);
	void *argument;
};

static void *thread_main(void *argument)
{
	struct start start = *(struct start *)argument;

	free(argument);
	prctl(PR_SET_NAME, start.name);
	sandbox_enter(start.role);
	start.run(start.argument);
	return NULL;
}

int thread_start(struct thread *thread, enum thread_role role, const char *name,
		 void (*run)(void *), void *argument, struct error *error)
{
	struct start *start = zalloc(sizeof(*start));
	pthread_attr_t attributes;

	*start = (struct start){ .role = role, .run = run, .argument = argument };
	snprintf(start->name, sizeof(start->name), "%s", name);
	pthread_attr_init(&attributes);
	pthread_attr_setstacksize(&attributes, STACK_BYTES);
	int code = pthread_create(&thread->id, &attributes, thread_main, start);

	pthread_attr_destroy(&attributes);
	if (code) {
		free(start);
		return fail(error, code, "cannot start the %s thread: %s", name,
			    code == EAGAIN ? TASK_LIMIT_TEXT : strerrordesc_np(code));
	}
	thread->started = true;
	return 0;
}

int thread_spawn(const char *name, void (*run)(void *), void *argument, struct error *error)
{
	struct thread thread;
	int ret = thread_start(&thread, THREAD_CONTROL, name, run, argument, error);

	if (!ret)
		pthread_detach(thread.id);
	return ret;
}

void thread_join(struct thread *thread)
{
	if (thread->started)
		pthread_join(thread->id, NULL);
	thread->started = false;
}

/* The C library records the owner of every mutex, though it has no call that tells it. */
bool lock_is_mine(const pthread_mutex_t *lock)
{
	static __thread pid_t tid;

	if (!tid)
		tid = gettid();
	return lock->__data.__owner == tid;
}

static uint64_t clock_us(clockid_t clock)
{
	struct timespec now;

	clock_gettime(clock, &now);
	return now.tv_sec * UINT64_C(1000000) + now.tv_nsec / 1000;
}

uint64_t thread_cpu_us(void)
{
	return clock_us(CLOCK_THREAD_CPUTIME_ID);
}

uint64_t now_us(void)
{
	return clock_us(CLOCK_MONOTONIC);
}

uint64_t now_ms(void)
{
	return now_us() / 1000;
}

int timeout_until(uint64_t deadline_ms)
{
	if (deadline_ms == NEVER)
		return -1;

	uint64_t left_ms = excess(deadline_ms, now_ms());

	return (int)MIN(left_ms, INT_MAX);
}

bool cond_wait_until(pthread_cond_t *cond, pthread_mutex_t *lock, uint64_t deadline_ms)
{
	struct timespec deadline = { (time_t)(deadline_ms / 1000),
				     (long)(deadline_ms % 1000) * 1000000 };

	if (deadline_ms == NEVER)
		return !pthread_cond_wait(cond, lock);
	return pthread_cond_clockwait(cond, lock, CLOCK_MONOTONIC, &deadline) != ETIMEDOUT;
}

int doorbell_create(int *fd, struct error *error)
{
	*fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
	return *fd < 0 ? fail_errno(error, "cannot create an eventfd") : 0;
}

void doorbell_ring(int fd)
{
	eventfd_write(fd, 1);
}

void doorbell_clear(int fd)
{
	eventfd_t rings;

	eventfd_read(fd, &rings);
}

void close_fd(int fd)
{
	if (fd >= 0)
		close(fd);
}

static void worker_main(void *argument)
{
	struct worker *worker = argument;

	pthread_mutex_lock(&worker->lock);
	while (!worker->stopping) {
		if (now_ms() < worker->due_ms) {
			cond_wait_until(&worker->changed, &worker->lock, worker->due_ms);
			continue;
		}
		worker->due_ms = NEVER;
		pthread_mutex_unlock(&worker->lock);
		worker_schedule(worker, worker->run(worker->context));
		pthread_mutex_lock(&worker->lock);
	}
	pthread_mutex_unlock(&worker->lock);
}

int worker_start(struct worker *worker, const char *name, uint64_t (*run)(void *), void *context,
		 struct error *error)
{
	worker->run = run;
	worker->context = context;
	return thread_start(&worker->thread, THREAD_CONTROL, name, worker_main, worker, error);
}

void worker_schedule(struct worker *worker, uint64_t delay_ms)
{
	if (delay_ms == NEVER)
		return;

	uint64_t due_ms = now_ms() + delay_ms;

	pthread_mutex_lock(&worker->lock);
	if (due_ms < worker->due_ms) {
		worker->due_ms = due_ms;
		pthread_cond_signal(&worker->changed);
	}
	pthread_mutex_unlock(&worker->lock);
}

void worker_stop(struct worker *worker)
{
	pthread_mutex_lock(&worker->lock);
	worker->stopping = true;
	pthread_cond_signal(&worker->changed);
	pthread_mutex_unlock(&worker->lock);
	thread_join(&worker->thread);
}
