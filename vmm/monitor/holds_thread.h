/*
 * A lasting thread on which `alloc` and `free` run. The allocator's caches belong to threads and a
 * client's ends with its connection, so without it one command could not see what the last cached.
 */
#ifndef VMM_MONITOR_HOLDS_THREAD_H
#define VMM_MONITOR_HOLDS_THREAD_H

#include <semaphore.h>

#include "base/thread.h"

struct call;

/* All zero is ready for use; the thread starts with the first call. */
struct holds_thread {
	pthread_mutex_t caller_lock; /* held by the client whose call it has */
	struct worker worker;
	struct call *_Atomic call; /* until the worker takes it */
	int (*run)(struct call *call);
	sem_t done;
	int result;
};

/* While it is busy with another client's call, this one runs on the caller's thread. */
int holds_thread_run(struct holds_thread *holds, int (*run)(struct call *call), struct call *call,
		     struct error *error);
void holds_thread_stop(struct holds_thread *holds);

#endif
