/* What the files of this package share. */
#ifndef MM_RECLAIM_STATE_H
#define MM_RECLAIM_STATE_H

#include "mm/core/pool.h"

/*
 * Balloons are cheaper than swap, but their guests decide how fast they are. So the time spent
 * waiting for them while swap could serve is a budget of the whole pool. Frames that they deliver
 * refill it, at about the speed of a disk, and so does time.
 */
struct patience {
	pthread_mutex_t lock;
	uint64_t spent_us;
	uint64_t refilled_ms, nr_returned; /* as of the last refill */
	bool exhausted;                    /* until half of it is back */
};

struct reclaim {
	struct worker worker;
	_Atomic buddy_nodes_t low_nodes[BUDDY_NR_ZONES]; /* fell below the low watermark */
	_Atomic uint64_t swap_retry_ms;                  /* not 0 while swapping fails */
	_Atomic uint64_t next_grace_ms; /* when a fault may wait for a victim again */
	struct patience patience;
};

/* What a request of ours gives the allocator as its caller. */
struct reclaim_caller {
	struct guest *guest;
	uint64_t nr_freed;
};

/* False without a swap file, and for a while after it has failed. */
static inline bool reclaim_can_swap(const struct pool *pool)
{
	return pool->swap && now_ms() >= pool->reclaim->swap_retry_ms;
}

/* Whether a balloon, or the end of a guest, may soon free frames there. guest may be NULL. */
bool reclaim_has_hope(struct pool *pool, buddy_nodes_t nodes, const struct guest *guest);

#endif
