#include "mm/reclaim/evict.h"

#include <unistd.h>

#include "mm/core/pages.h"
#include "mm/reclaim/inactive.h"
#include "mm/reclaim/state.h"
#include "mm/store/swap.h"

/* The time that a guest gets to show that it uses an inactive block. */
#define MIN_INACTIVE_MS 50
/* Direct reclaim waits for that during at most this share of the time. */
#define MS_PER_MS_OF_GRACE 20
#define MAX_VICTIMS 8
#define FAILURE_PAUSE_MS 1000

bool evict_is_possible(const struct pool *pool)
{
	return pool->swap && now_ms() >= pool->reclaim->swap_retry_ms;
}

/* With `insist`, it goes even if the guest has touched it meanwhile. */
static unsigned evict_victim(const struct victim *victim, bool insist, int *failure)
{
	struct guest *guest = victim->guest;
	struct block *block = block_lock(guest, victim->block_index);
	unsigned freed = 0;

	if (insist || block->inactive_ms == victim->inactive_ms) {
		if (inactive_may_evict(guest, block) && !pages_deactivate(guest, block, &ALL_PAGES))
			freed = swap_out(guest, block, failure);
		/* What has stayed is on no list now. */
		pages_activate(guest, block, &ALL_PAGES);
	}
	block_unlock(block);
	return freed;
}

/* A guest that touches every victim must not make its neighbours' faults wait each time. */
static void give_grace(struct pool *pool, const struct victim *victim, bool direct)
{
	uint64_t now = now_ms(), grace_ms = excess(victim->inactive_ms + MIN_INACTIVE_MS, now);

	if (!grace_ms || (direct && now < pool->reclaim->next_grace_ms))
		return;
	if (direct)
		pool->reclaim->next_grace_ms = now + grace_ms * MS_PER_MS_OF_GRACE;
	pool_count(pool, COUNT_swap_wait_ms, direct ? grace_ms : 0);
	usleep(grace_ms * 1000);
}

uint64_t evict(struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone, bool direct)
{
	_Atomic uint64_t *retry_ms = &pool->reclaim->swap_retry_ms;
	struct victim victim;
	unsigned freed = 0;
	int failure = 0;

	for (unsigned n = 0; !freed && n < MAX_VICTIMS && evict_is_possible(pool) &&
			     inactive_take(pool, nodes, highest_zone, &victim);
	     n++) {
		/* A touch saves only the first victim, or an all-hot guest would be immune. */
		if (!n)
			give_grace(pool, &victim, direct);
		freed = evict_victim(&victim, n > 0, &failure);
		guest_put(victim.guest);
	}
	if (failure && !freed && !atomic_exchange(retry_ms, now_ms() + FAILURE_PAUSE_MS))
		pool_log(pool, "cannot swap to %s: %s; the pages stay in memory",
			 pool->config.swap_path,
			 failure == -EDQUOT ? "the swap file is full" : strerrordesc_np(-failure));
	if (freed && !failure)
		*retry_ms = 0;
	return freed;
}
