/* Threads with stated roles, the monotonic clock, and waiting. */
#ifndef BASE_THREAD_H
#define BASE_THREAD_H

#include <assert.h>
#include <pthread.h>

#include "base/error.h"
#include "base/util.h"

#define NEVER UINT64_MAX
#define TASK_LIMIT_TEXT                                                                            \
	"a limit on tasks is reached; raise 'ulimit -u', or pids.max of the control group "        \
	"(TasksMax)"

enum thread_role {
	THREAD_CONTROL, /* launches guests, serves the monitor, manages memory */
	THREAD_DEVICE,  /* works on what a guest put in its queues */
	THREAD_VCPU,
};

struct thread {
	pthread_t id;
	bool started;
};

int thread_start(struct thread *thread, enum thread_role role, const char *name,
		 void (*run)(void *), void *argument, struct error *error);
/* A control thread that nobody joins. */
int thread_spawn(const char *name, void (*run)(void *), void *argument, struct error *error);
/* Does nothing for a thread that was never started. */
void thread_join(struct thread *thread);

/* For helpers that expect their caller to hold a lock. */
bool lock_is_mine(const pthread_mutex_t *lock);
#define assert_locked(lock) assert(lock_is_mine(lock))

uint64_t thread_cpu_us(void);
uint64_t now_us(void);
uint64_t now_ms(void);
/* The time left until a deadline, as poll() takes it. */
int timeout_until(uint64_t deadline_ms);
/* Returns false once the deadline has passed. */
bool cond_wait_until(pthread_cond_t *cond, pthread_mutex_t *lock, uint64_t deadline_ms);

/* A doorbell is a non-blocking eventfd. */
int doorbell_create(int *fd, struct error *error);
void doorbell_ring(int fd);
void doorbell_clear(int fd);
/* "No descriptor" is -1 everywhere, never 0. This closes a descriptor unless it is that. */
void close_fd(int fd);

static inline void close_and_clear(int *fd)
{
	close_fd(*fd);
	*fd = -1;
}

/* A thread that runs one function when it is due, and otherwise uses no CPU. */
struct worker {
	struct thread thread;
	uint64_t (*run)(void *context); /* returns the ms until it is due again, or NEVER */
	void *context;
	pthread_mutex_t lock;
	pthread_cond_t changed;
	uint64_t due_ms;
	bool stopping;
};

/* Starts a zeroed worker, which runs its function at once. */
int worker_start(struct worker *worker, const char *name, uint64_t (*run)(void *), void *context,
		 struct error *error);
/* Makes the worker run after delay_ms at the latest. */
void worker_schedule(struct worker *worker, uint64_t delay_ms);
void worker_stop(struct worker *worker);

#endif
