#include "mm/reclaim/evict.h"

#include <unistd.h>

#include "mm/core/pages.h"
#include "mm/reclaim/inactive.h"
#include "mm/reclaim/probe.h"
#include "mm/reclaim/state.h"
#include "mm/store/store.h"
#include "mm/store/swap.h"
#include "mm/store/writeback.h"

/* The time that a guest gets to show that it uses an inactive block. */
#define MIN_INACTIVE_MS 50
/* Direct reclaim waits for that during at most this share of the time. */
#define MS_PER_MS_OF_GRACE 20
#define MAX_VICTIMS 8
/* Blocks that the store has rejected come up again in time. */
#define MAX_SEARCH_MS 5000
#define FAILURE_PAUSE_MS 1000

struct eviction {
	bool may_store, has_swapped;
	unsigned nr_freed;
	unsigned nr_tries; /* of victims */
	int failure;       /* of the swap file */
};

bool evict_is_possible(const struct pool *pool, buddy_nodes_t nodes)
{
	return store_has_room(pool, nodes) || reclaim_can_swap(pool) || pool->nr_clones;
}

static void evict_inactive(struct guest *guest, struct block *block, struct eviction *eviction)
{
	bool is_probed = eviction->may_store || guest->origin;

	if (is_probed)
		eviction->nr_freed =
			probe_store(guest, block, eviction->may_store ? PROBE_STORE : PROBE_DROP)
				.nr_freed;
	if (block->stats[STAT_INACTIVE] && reclaim_can_swap(guest->pool)) {
		unsigned nr_freed = swap_out(guest, block, &eviction->failure);

		eviction->nr_freed += nr_freed;
		eviction->has_swapped |= nr_freed;
	} else if (is_probed && (!block->stats[STAT_RESIDENT] || probe_is_rejected(guest, block))) {
		/* It will not come up again, so trying on comes to an end. */
		eviction->nr_tries--;
	}
}

/* A touch saves only the first victim, or an all-hot guest would be immune. */
static void evict_victim(const struct victim *victim, struct eviction *eviction)
{
	struct guest *guest = victim->guest;
	struct block *block = block_lock(guest, victim->block_index);
	bool insist = eviction->nr_tries++;

	if (insist || block->inactive_ms == victim->inactive_ms) {
		if (inactive_may_evict(guest, block) &&
		    (!insist || !pages_deactivate(guest, block, &ALL_PAGES)))
			evict_inactive(guest, block, eviction);
		/* What has stayed is on no list now. */
		probe_end(guest, block);
	}
	block_unlock(block);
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

/* The pages stand for the frames, of which it frees fewer. */
static void write_back(struct pool *pool, buddy_nodes_t nodes, struct eviction *eviction)
{
	eviction->nr_freed = writeback_oldest(pool, nodes, &eviction->failure);
	eviction->has_swapped |= eviction->nr_freed;
}

uint64_t evict(struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone, bool direct)
{
	_Atomic uint64_t *retry_ms = &pool->reclaim->swap_retry_ms;
	struct eviction eviction = { .may_store = store_has_room(pool, nodes) };
	bool may_write_back = pool->writeback && reclaim_can_swap(pool) &&
			      store_has_frames_up_to(pool->store, highest_zone);
	uint64_t deadline_ms = now_ms() + MAX_SEARCH_MS;
	struct victim victim;

	if (may_write_back && store_is_crowded(pool, nodes))
		write_back(pool, nodes, &eviction);
	for (bool is_first = true;
	     !eviction.nr_freed && eviction.nr_tries < MAX_VICTIMS && now_ms() < deadline_ms &&
	     evict_is_possible(pool, nodes) && inactive_take(pool, nodes, highest_zone, &victim);
	     is_first = false) {
		if (is_first)
			give_grace(pool, &victim, direct);
		evict_victim(&victim, &eviction);
		guest_put(victim.guest);
	}
	if (may_write_back && !eviction.nr_freed)
		write_back(pool, nodes, &eviction);

	int failure = eviction.failure;

	/* With a store, frames may have been freed all the same. */
	if (failure && (!eviction.nr_freed || pool->store) &&
	    !atomic_exchange(retry_ms, now_ms() + FAILURE_PAUSE_MS))
		pool_log(pool, "cannot swap to %s: %s; the pages stay in memory",
			 pool->config.swap_path,
			 failure == -EDQUOT ? "the swap file is full" : strerrordesc_np(-failure));
	if (eviction.has_swapped && !failure)
		*retry_ms = 0;
	return eviction.nr_freed;
}
