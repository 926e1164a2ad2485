#include "mm/reclaim/drop.h"

#include "mm/reclaim/state.h"
#include "mm/reclaim/workingset.h"
#include "mm/store/origin.h"

struct drop {
	pthread_mutex_t lock;
	pthread_cond_t answered;
	int doorbell;
	uint64_t asked_ms; /* 0 while there is no request */
	uint64_t block_index;
	struct isolate_mode mode;
	int *result; /* NULL once the asker has stopped waiting */
};

int drop_create(struct guest *guest, struct error *error)
{
	if (!guest->config.origin)
		return 0;
	guest->reclaim->drop = zalloc(sizeof(*guest->reclaim->drop));
	return doorbell_create(&guest->reclaim->drop->doorbell, error);
}

void drop_destroy(struct guest *guest)
{
	close_fd(drop_doorbell(guest));
	free(guest->reclaim->drop);
}

int drop_doorbell(const struct guest *guest)
{
	return guest->reclaim->drop ? guest->reclaim->drop->doorbell : -1;
}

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
		doorbell_ring(drop->doorbell);
		while (result == -EINPROGRESS &&
		       cond_wait_until(&drop->answered, &drop->lock, deadline_ms))
			;
		if (drop->result == &result)
			drop->result = NULL;
	}
	pthread_mutex_unlock(&drop->lock);
	return result;
}

void drop_serve(struct guest *guest)
{
	struct drop *drop = guest->reclaim->drop;

	/* The request is written before the doorbell rings, and stays until it is answered. */
	pthread_mutex_lock(&drop->lock);
	doorbell_clear(drop->doorbell);
	pthread_mutex_unlock(&drop->lock);

	struct block *block = block_lock(guest, drop->block_index);
	int ret = isolate_pages(guest, block, drop->mode);
	unsigned nr_freed = ret ? 0 : origin_drop_clean(guest, block, drop->mode.split);

	workingset_note_eviction(guest, block, nr_freed);
	block_unlock(block);

	pthread_mutex_lock(&drop->lock);
	if (drop->result)
		*drop->result = ret == -EIO ? -EBUSY : (int)nr_freed;
	drop->result = NULL;
	drop->asked_ms = 0;
	pthread_cond_broadcast(&drop->answered);
	pthread_mutex_unlock(&drop->lock);
}
