/* Reclaim's state in the pool and in each guest, which the files of this package share. */
#ifndef MM_RECLAIM_STATE_H
#define MM_RECLAIM_STATE_H

#include "mm/core/block.h"

#define NR_RECENT_FAULTS 256

/* See throttle.h. */
struct throttle {
	pthread_mutex_t lock;
	uint64_t spent_us;
	uint64_t refilled_ms, nr_delivered; /* as of the last refill */
	bool exhausted;                     /* until half of it is back */
};

struct reclaim {
	struct worker worker;
	_Atomic buddy_nodes_t low_nodes[BUDDY_NR_ZONES]; /* fell below the low watermark */
	struct throttle throttle;
	_Atomic unsigned window_id, lookahead_id, last_victim_id; /* guests; see cold.c */
	_Atomic bool swap_failure_logged;
	pthread_mutex_t kill_lock;
};

struct guest_reclaim {
	_Atomic uint64_t nr_isolated; /* pages of the blocks that are being evicted */
	struct drop *drop;            /* private to reclaim/drop.c */

	/* The rest only sets the order of evictions, so a lost update does no harm. */
	_Atomic uint64_t hand; /* the next block that the clock comes to */
	uint64_t idle_hand;    /* the same for the idle worker */
	_Atomic uint64_t overhead_us, overhead_repaid_ms;

	_Atomic uint32_t nr_evicted; /* pages; it wraps around */
	_Atomic uint32_t refault_distance, refault_score;
	_Atomic uint32_t recent_faults[NR_RECENT_FAULTS], nr_faults; /* pages, plus 1 */
};

#endif
