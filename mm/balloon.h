/*
 * A guest's balloon as the pool sees it: the target, the pages surrendered, the guest's statistics.
 *
 * Surrendered pages are only recorded, so the guest gets its answer at once. A block is freed when
 * all of it is in; balloon_settle() splits the others. The target is set by the user, or else by
 * steer.c. The device learns of a new target, or a wish for statistics, through the doorbell.
 */
#ifndef MM_BALLOON_H
#define MM_BALLOON_H

#include <linux/virtio_balloon.h>

#include "mm/pool.h"

#define BALLOON_MIN_MARGIN (16 * MIB / PAGE_BYTES)

struct block;

/* Tags that older headers lack. */
enum {
	BALLOON_STAT_OOM_KILLS = 10,
	BALLOON_STAT_ALLOC_STALLS,
	BALLOON_STAT_ASYNC_SCANS,
	BALLOON_STAT_DIRECT_SCANS,
	BALLOON_STAT_ASYNC_RECLAIMS,
	BALLOON_STAT_DIRECT_RECLAIMS,
	BALLOON_NR_STATS
};

/* The guest's word, which may be false. */
struct balloon_stats {
	uint64_t values[BALLOON_NR_STATS];
	uint32_t present; /* a bit for each tag */
	/* Ours, at the time: */
	uint64_t time_ms, nr_ballooned, nr_resident;
};

struct balloon {
	pthread_mutex_t lock;
	pthread_cond_t changed;
	int doorbell;

	bool has_driver, has_stats;
	bool manual;      /* the user has set a target */
	uint64_t wanted;  /* the user's, in pages to surrender */
	uint64_t target;  /* what the guest is told; lower than wanted if it cannot comply */
	bool target_seen; /* the driver has read it */
	uint64_t progress_ms, progress_mark;
	struct balloon_stats stats;
	uint64_t stats_asked_ms, nr_stats_received;
	_Atomic bool tells_first; /* the driver deflates a page before it uses it */
	_Atomic bool stats_wanted, unsettled;
	_Atomic unsigned nr_settling;

	/* For steer.c: */
	struct balloon_stats window_start; /* what later statistics are compared with */
	uint64_t judged_ms;
	uint64_t ignore_until_ms;   /* it failed to inflate */
	uint64_t struggle_until_ms; /* it ran short of memory */
};

/* The pages that a guest should keep available for itself. */
uint64_t balloon_margin(const struct guest *guest);

/* For the user. SIZE, here keep_pages, is what the guest keeps. */
int balloon_set_size(struct guest *guest, uint64_t keep_pages, struct error *error);
void balloon_set_auto(struct guest *guest);
/* Waits until the target is met and the frames are free, or the guest stops making progress. */
int balloon_wait(struct guest *guest, struct progress *progress, struct error *error);
/* Asks for statistics and waits briefly for them; failing that, returns the last ones. */
struct balloon_stats balloon_fresh_stats(struct guest *guest);

/* For the device. Page numbers are the guest's own, and need not be valid. */
void balloon_attach(struct guest *guest, bool has_stats, bool tells_first);
void balloon_reset(struct guest *guest);
uint64_t balloon_target(struct guest *guest);
uint64_t balloon_read_target(struct guest *guest); /* on behalf of the driver */
void balloon_inflate(struct guest *guest, const uint32_t *guest_pfns, size_t count);
void balloon_deflate(struct guest *guest, const uint32_t *guest_pfns, size_t count);
/* The guest does not need these pages' contents, and will use them again unannounced. */
void balloon_report_free(struct guest *guest, uint64_t first_page, uint64_t nr_pages);
void balloon_put_stats(struct guest *guest, const struct balloon_stats *stats);
/* Takes the frames of partly surrendered blocks. Returns how many. */
uint64_t balloon_settle(struct guest *guest);

/* With the block locked: a fault has asked for this page. */
void balloon_note_fault(struct guest *guest, struct block *block, unsigned i);

/* With balloon.lock held: */
void balloon_move_target(struct guest *guest, uint64_t target);
/* The same, and the guest's time to make progress starts afresh. */
void balloon_retarget(struct guest *guest, uint64_t target);
void balloon_ask_stats(struct guest *guest);
/* Gives a guest that runs short its margin back. */
void balloon_back_off(struct guest *guest);
/* Stops asking a guest that has made no headway for too long. Returns whether it is inflating. */
bool balloon_check_progress(struct guest *guest);

#endif
