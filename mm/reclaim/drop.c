#include "mm/reclaim/drop.h"

#include "mm/reclaim/state.h"
#include "mm/reclaim/workingset.h"
#include "mm/store/snapshot.h"

struct drop {
	struct worker worker;
	pthread_mutex_t lock;
	pthread_cond_t answered;
	uint64_t asked_ms; /* 0 while there is no request */
	uint64_t block_index;
	struct isolate_mode mode;
	int *result; /* NULL once the asker has stopped waiting */
};

int drop_clean_pages(struct guest *guest, uint64_t block_index, struct isolate_mode mode,
		     uint64_t wait_ms)
{
	struct drop *drop = guest->reclaim->drop;
	uint64_t deadline_ms = now_ms() + wait_ms;
	int result = -EBUSY;

	pthread_mutex_lock(&drop->lock);
	while (drop->asked_ms &&
	       cond_wait_until(&drop->answered, &drop->lock,
			       MIN(deadline_ms, drop->asked_ms + DROP_TIMEOUT_MS)))
		;
	if (!drop->asked_ms) {
		drop->asked_ms = now_ms();
		drop->block_index = block_index;
		drop->mode = mode;
		drop->result = &result;
		result = -EINPROGRESS;
		worker_schedule(&drop->worker, 0);
		while (result == -EINPROGRESS &&
		       cond_wait_until(&drop->answered, &drop->lock, deadline_ms))
			;
		if (drop->result == &result)
			drop->result = NULL;
	}
	pthread_mutex_unlock(&drop->lock);
	return result;
}

static int drop_block(struct guest *guest, uint64_t index, struct isolate_mode mode)
{
	struct block *block = block_lock(guest, index);
	int nr_isolated = isolate_pages(guest, block, mode), nr_freed = 0;

	if (nr_isolated > 0) {
		nr_freed = (int)snapshot_drop_clean(guest, block, mode.split);
		isolate_end(guest, nr_isolated);
	}
	workingset_note_eviction(guest, block, nr_freed);
	block_unlock(block);
	return nr_isolated < 0 ? -EBUSY : nr_freed;
}

static uint64_t drop_run(void *context)
{
	struct guest *guest = context;
	struct drop *drop = guest->reclaim->drop;

	pthread_mutex_lock(&drop->lock);
	if (drop->asked_ms) {
		/* The request cannot change until it is answered. */
		pthread_mutex_unlock(&drop->lock);
		int result = drop_block(guest, drop->block_index, drop->mode);

		pthread_mutex_lock(&drop->lock);
		if (drop->result)
			*drop->result = result;
		drop->result = NULL;
		drop->asked_ms = 0;
		pthread_cond_broadcast(&drop->answered);
	}
	pthread_mutex_unlock(&drop->lock);
	return NEVER;
}

int drop_create(struct guest *guest, struct error *error)
{
	if (!guest->config.snapshot)
		return 0;
	guest->reclaim->drop = zalloc(sizeof(*guest->reclaim->drop));
	return worker_start(&guest->reclaim->drop->worker, "drop", drop_run, guest, error);
}

void drop_destroy(struct guest *guest)
{
	if (guest->reclaim->drop)
		worker_stop(&guest->reclaim->drop->worker);
	free(guest->reclaim->drop);
}
