#include "mm/fault/around.h"

#include "mm/core/pressure.h"
#include "mm/fault/fill.h"

/* Blocks that the guest never reaches stay backed, so they are at most this share of the run. */
#define RUN_BLOCKS_PER_BLOCK_AHEAD 8

struct job {
	struct guest *guest;
	_Atomic uint64_t next;
	uint64_t end;
	bool helped; /* the worker is at it; under its lock */
};

struct around_helper {
	struct worker worker;
	pthread_mutex_t lock;
	pthread_cond_t done;
	struct job *job; /* that it has yet to start on */
};

static void work_on(struct job *job)
{
	for (uint64_t index; (index = job->next++) < job->end;) {
		if (!block_is_untouched(&job->guest->blocks[index]))
			continue;

		struct block *block = block_lock(job->guest, index);

		fault_fill_huge(job->guest, block);
		block_unlock(block);
	}
}

static uint64_t help(void *context)
{
	struct around_helper *helper = ((struct pool *)context)->around_helper;

	pthread_mutex_lock(&helper->lock);
	struct job *job = helper->job;

	helper->job = NULL;
	if (job) {
		job->helped = true;
		pthread_mutex_unlock(&helper->lock);
		work_on(job);
		pthread_mutex_lock(&helper->lock);
		job->helped = false;
		pthread_cond_broadcast(&helper->done);
	}
	pthread_mutex_unlock(&helper->lock);
	return NEVER;
}

/* The worker joins in if it is free. This never waits for its work on another guest. */
static void share(struct around_helper *helper, struct job *job)
{
	pthread_mutex_lock(&helper->lock);
	helper->job = job;
	pthread_mutex_unlock(&helper->lock);
	worker_schedule(&helper->worker, 0);

	work_on(job);

	pthread_mutex_lock(&helper->lock);
	if (helper->job == job)
		helper->job = NULL;
	while (job->helped)
		pthread_cond_wait(&helper->done, &helper->lock);
	pthread_mutex_unlock(&helper->lock);
}

void fault_around(struct guest *guest, struct around *around, uint64_t block_index)
{
	if (!block_is_untouched(&guest->blocks[block_index]))
		return;
	if (block_index != around->end)
		around->start = block_index;

	uint64_t count = MIN(1 + (block_index - around->start) / RUN_BLOCKS_PER_BLOCK_AHEAD,
			     MIN(AROUND_MAX_BLOCKS, guest->nr_blocks - block_index));
	struct job job = { .guest = guest, .next = block_index, .end = block_index + count };

	if (count == 1 || !pressure_has_room_for_all(guest))
		job.end = block_index + 1;
	else if (guest->pool->config.prefault) /* there is nothing to clear */
		work_on(&job);
	else
		share(guest->pool->around_helper, &job);
	around->end = job.end;
}

void around_create(struct pool *pool)
{
	pool->around_helper = pool_zalloc(pool, sizeof(*pool->around_helper));
	pool_add_worker(pool, &pool->around_helper->worker, "around", help);
}
