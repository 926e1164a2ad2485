/*
 * A guest's balloon, as the monitor's commands and the virtio device use it.
 *
 * Surrendered pages are only recorded, so the guest gets its answer at once. A block is freed when
 * all of it is in; balloon_flush() splits the others. The target is set by the user, or else by the
 * balloon policy. The device learns of a new target, or a wish for statistics, through a doorbell.
 */
#ifndef MM_BALLOON_BALLOON_H
#define MM_BALLOON_BALLOON_H

#include <linux/virtio_balloon.h>

#include "mm/core/core.h"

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

/* Statistics as the guest reports them, which may be false. */
struct balloon_stats {
	uint64_t values[BALLOON_NR_STATS];
	uint32_t present; /* a bit for each tag */
	/* What the host knew when they came: */
	uint64_t time_ms, nr_ballooned, nr_in_pool;
};

struct balloon_status {
	uint64_t target; /* in pages to surrender */
	bool manual, has_driver;
	uint64_t wanted; /* the user's target */
};

struct balloon_status balloon_status(struct guest *guest);

/* For the user. SIZE, here keep_pages, is what the guest keeps. */
int balloon_set_size(struct guest *guest, uint64_t keep_pages, struct error *error);
void balloon_set_auto(struct guest *guest);
/* Waits until the target is met and the frames are free, or the guest stops making progress. */
int balloon_wait(struct guest *guest, struct progress *progress, struct error *error);
/* Asks for statistics and waits briefly for them; failing that, returns the last ones. */
struct balloon_stats balloon_fresh_stats(struct guest *guest);

/* For the device. Page numbers are the guest's own, and need not be valid. */
bool balloon_offers_reporting(const struct guest *guest);
int balloon_doorbell(const struct guest *guest);
void balloon_attach(struct guest *guest, bool has_stats, bool tells_first);
void balloon_reset(struct guest *guest);
/* Gives a clone the targets that the saved guest had. */
void balloon_restore(struct guest *guest, struct balloon_status status);
uint64_t balloon_read_target(struct guest *guest); /* on behalf of the driver */
/* Whether statistics have been wanted since the last call. */
bool balloon_take_stats_request(struct guest *guest);
void balloon_put_stats(struct guest *guest, const struct balloon_stats *stats);
void balloon_inflate(struct guest *guest, const uint32_t *guest_pfns, size_t count);
void balloon_deflate(struct guest *guest, const uint32_t *guest_pfns, size_t count);
/* The guest does not need these pages' contents, and will use them again unannounced. */
void balloon_report_free(struct guest *guest, guest_page_t page, uint64_t nr_pages);
bool balloon_needs_flush(const struct guest *guest);
/* Takes the frames of partly surrendered blocks. Returns how many. */
uint64_t balloon_flush(struct guest *guest);

#endif
