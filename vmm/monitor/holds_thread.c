#include "vmm/monitor/holds_thread.h"

#include <stdatomic.h>

static uint64_t run_pending_call(void *context)
{
	struct holds_thread *holds = context;
	struct call *call = atomic_exchange(&holds->call, NULL);

	if (call) {
		holds->result = holds->run(call);
		sem_post(&holds->done);
	}
	return NEVER;
}

int holds_thread_run(struct holds_thread *holds, int (*run)(struct call *call), struct call *call,
		     struct error *error)
{
	int ret = 0;

	if (pthread_mutex_trylock(&holds->caller_lock))
		return run(call);
	if (!holds->worker.thread.started) {
		sem_init(&holds->done, 0, 0);
		ret = worker_start(&holds->worker, "holds", run_pending_call, holds, error);
	}
	if (!ret) {
		holds->run = run;
		holds->call = call;
		worker_schedule(&holds->worker, 0);
		while (sem_wait(&holds->done))
			; /* a signal came */
		ret = holds->result;
	}
	pthread_mutex_unlock(&holds->caller_lock);
	return ret;
}

void holds_thread_stop(struct holds_thread *holds)
{
	worker_stop(&holds->worker);
}
