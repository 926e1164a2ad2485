/*
 * Estimating from a guest's balloon statistics how much memory it can spare. A guest that lies only
 * changes how much it is asked for itself. Every function expects the balloon's lock.
 */
#ifndef MM_BALLOON_ESTIMATE_H
#define MM_BALLOON_ESTIMATE_H

#include "mm/balloon/state.h"

#define STATS_STALE_MS 3000

bool stats_are_fresh(const struct balloon *balloon);
bool stats_are_awaited(const struct balloon *balloon);
/*
 * The pages that are worth asking the guest for. Stored ones cost little, and inflating would wake
 * the guest, so they count only when they would otherwise go to swap, or the shortage is severe.
 * Swapped ones count when it is severe and their slots are needed.
 */
uint64_t estimate_backed_pages(struct guest *guest, buddy_nodes_t nodes);
/* How far the balloon could grow without harm, if that would free any frames at all. */
uint64_t estimate_spare_pages(struct guest *guest);
/* Backs off if the latest statistics show that the guest struggles. */
void estimate_judge_stats(struct guest *guest);

#endif
