/*
 * Waiting for a frame, and running out of memory. A fault that finds no frame joins a queue
 * (mm/core/waiters.h), and reclaims when it has its turn. When a full pass frees nothing, every
 * balloon is asked afresh, and gets a few seconds. If a pass after that frees nothing either, the
 * pool is out of memory: the guest is paused, or the one with the largest charge (charge.h) is
 * killed.
 */
#ifndef MM_RECLAIM_OOM_H
#define MM_RECLAIM_OOM_H

#include "mm/core/waiters.h"

/* One fault's wait. It starts as all zeros. */
struct frame_wait {
	struct waiter waiter;   /* queued if it has a guest */
	bool wants_working_set; /* the fault sets this; see workingset_has_lost() */
	uint64_t verdict_ms;    /* when it stops retrying; 0 while reclaim makes progress */
	uint64_t next_pass_ms;  /* while it is paused */
};

/* One round: gets a frame, or sleeps until something may have changed. */
must_check bool frame_wait_round(struct frame_wait *wait, struct guest *guest, guest_page_t page,
				 buddy_pfn_t *pfn);
bool frame_wait_has_turn(struct frame_wait *wait);
void frame_wait_end(struct frame_wait *wait);

/* For a caller who cannot wait for ever: the allocator's slow path, outside the queue. */
must_check int frame_alloc_once(struct guest *guest, guest_page_t page, buddy_pfn_t *pfn);

#endif
