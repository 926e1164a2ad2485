/*
 * What a guest's statistics say about it. They are the guest's word, and a guest that lies only
 * changes what it is asked for itself. All of these expect the balloon's lock.
 */
#ifndef MM_BALLOON_ESTIMATE_H
#define MM_BALLOON_ESTIMATE_H

#include "mm/balloon/state.h"

#define STATS_STALE_MS 3000

bool stats_are_fresh(const struct balloon *balloon);
bool stats_are_awaited(const struct balloon *balloon);
/* How far the balloon could grow without harm, if that would free any frames at all. */
uint64_t estimate_spare_pages(const struct guest *guest);
/* Backs off if the latest statistics show that the guest struggles. */
void estimate_judge_stats(struct guest *guest);

#endif
