/* struct balloon, which the files of this package share. */
#ifndef MM_BALLOON_STATE_H
#define MM_BALLOON_STATE_H

#include "mm/balloon/balloon.h"
#include "mm/core/guest.h"

#define BALLOON_MIN_MARGIN (16 * MIB / PAGE_BYTES)

struct balloon {
	pthread_mutex_t lock;
	pthread_cond_t changed;
	int doorbell;

	bool has_driver, has_stats;
	bool manual;       /* the user has set a target */
	uint64_t wanted;   /* the user's, in pages to surrender */
	uint64_t target;   /* what the guest is told; lower than wanted if it cannot comply */
	bool target_seen;  /* the driver has read it */
	uint64_t asked_ms; /* since when it has been behind its target */
	uint64_t progress_ms, progress_mark;
	struct balloon_stats stats;
	uint64_t stats_asked_ms, nr_stats_received;

	/* For the policy: */
	struct balloon_stats window_start; /* what later statistics are compared with */
	uint64_t judged_ms;
	uint64_t ignore_until_ms;   /* it failed to inflate */
	uint64_t struggle_until_ms; /* it ran short of memory */

	/* Not under the lock: */
	_Atomic bool tells_first; /* the driver deflates a page before it uses it */
	_Atomic bool stats_wanted;
	_Atomic uint64_t reserve_used;   /* frames taken from below min, and not yet paid back */
	bitmap_word_t *unflushed_blocks; /* changed under each block's lock */
};

/* With balloon->lock held: */
void balloon_move_target(struct guest *guest, uint64_t target);
/* The same, and the guest's time to make progress starts afresh. */
void balloon_retarget(struct guest *guest, uint64_t target);
void balloon_ask_stats(struct guest *guest);
/* Gives a guest that runs short its margin back. */
void balloon_back_off(struct guest *guest);
/* Stops asking a guest that has made no headway for too long. Returns whether it is inflating. */
bool balloon_check_progress(struct guest *guest);

/* The pages that a guest should keep available for itself. */
uint64_t balloon_margin(const struct guest *guest);

#endif
