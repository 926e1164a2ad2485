#include "mm/reclaim/evict.h"

#include <unistd.h>

#include "mm/core/pressure.h"
#include "mm/reclaim/cold.h"
#include "mm/reclaim/state.h"
#include "mm/reclaim/throttle.h"
#include "mm/reclaim/workingset.h"
#include "mm/store/store.h"
#include "mm/store/swap_file.h"
#include "mm/store/writeback.h"

#define MAX_VICTIMS 8
/* Pages that have been in the store for this long are colder than any that a guest has. */
#define STALE_MS 10000
/* A guest with no more than this to lose is not the cause of a shortage. */
#define SMALL_GUEST_PAGES (4 * (uint64_t)BLOCK_PAGES)

struct payer {
	uint64_t owner;
	double need; /* pages for each share */
};

bool evict_is_possible(const struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone)
{
	return store_has_room(pool, nodes, highest_zone) || swap_free_slots(pool) ||
	       pool->nr_clones;
}

static void write_back(struct pool *pool, struct pageout *pageout, struct writeback_request request)
{
	if (pageout->nr_freed || !pageout->may_swap ||
	    !store_frames_in(pool, pageout->nodes, pageout->highest_zone))
		return;
	request.nodes = pageout->nodes;
	pageout->nr_freed = writeback_oldest(pool, request, &pageout->swap_failure);
	pageout->may_swap = !pageout->swap_failure;
}

/* A fault waits only with the first fifth of the budget, which leaves the rest for balloons. */
static bool wait_until_cold(struct pool *pool, const struct victim *victim, bool direct)
{
	uint64_t wait_ms = excess(victim->cold_ms, now_ms());

	if (wait_ms > MIN_COLD_MS ||
	    (direct && throttle_left_ms(pool) < THROTTLE_BUDGET_MS - MIN_COLD_MS + wait_ms))
		return false;
	usleep(wait_ms * 1000);
	if (direct) {
		throttle_charge(pool, wait_ms);
		pool_count(pool, COUNT_swap_wait_ms, wait_ms);
	}
	return true;
}

static void evict_cold(struct pool *pool, struct pageout *pageout, bool direct)
{
	bool is_cold = true, has_waited = false;
	struct victim victim;

	for (unsigned n = 0;
	     n < MAX_VICTIMS && is_cold && !pageout->nr_freed && cold_find(pool, pageout, &victim);
	     n++) {
		is_cold = victim.cold_ms <= now_ms();
		if (!is_cold && !has_waited)
			is_cold = has_waited = wait_until_cold(pool, &victim, direct);
		if (is_cold)
			pageout_block(pageout, victim.guest, victim.block_index, false);
		guest_put(victim.guest);
	}
}

/* Its watched blocks first, and then a full lap from its hand. */
static void evict_from(struct guest *guest, struct pageout *pageout)
{
	struct victim victim;

	for (unsigned n = 0;
	     n < MAX_VICTIMS && !pageout->nr_freed && cold_find_in(guest, pageout, &victim); n++)
		pageout_block(pageout, guest, victim.block_index, false);

	const bitmap_word_t *resident = guest->resident_blocks.indexes;
	uint64_t hand = guest->reclaim->hand;
	const uint64_t halves[][2] = { { hand, guest->nr_blocks }, { 0, hand } };

	for (size_t half = 0; half < ARRAY_SIZE(halves); half++) {
		for (uint64_t index = halves[half][0], end = halves[half][1];
		     !pageout->nr_freed && (index = bitmap_next(resident, end, index)) < end;
		     index++) {
			if (!pageout_suits_block(pageout, guest, index))
				continue;
			pageout_block(pageout, guest, index, true);
			guest->reclaim->hand = index + 1;
		}
	}
}

static int by_falling_need(const void *a, const void *b)
{
	double first = ((const struct payer *)a)->need, second = ((const struct payer *)b)->need;

	return (first < second) - (first > second);
}

static void evict_by_need(struct pool *pool, struct pageout *pageout)
{
	if (pageout->nr_freed)
		return;

	struct payer *payers = must(malloc(POOL_MAX_GUESTS * sizeof(*payers)));
	unsigned count = 0;

	for_each_guest_in(guest, pool, &pool->resident_guests)
		if (pageout_suits_guest(pageout, guest))
			payers[count++] =
				(struct payer){ guest_owner(guest, guest_page(0)),
						(double)(isolate_max_pages(guest) +
							 workingset_missing_pages(guest)) /
							guest->config.shares };
	qsort(payers, count, sizeof(*payers), by_falling_need);
	for (unsigned n = 0; n < count && !pageout->nr_freed; n++) {
		struct guest *guest = pool_get_guest(pool, payers[n].owner);

		if (!guest)
			continue;
		evict_from(guest, pageout);
		guest_put(guest);
	}
	free(payers);
}

static void evict_in_use(struct pool *pool, struct pageout *pageout, struct reclaim_caller *caller)
{
	if (caller->wants_working_set) {
		pressure_note_severe(pool, pageout->nodes);
		write_back(pool, pageout, (struct writeback_request){ .min_age_ms = STALE_MS });
	} else if (caller->guest && isolate_max_pages(caller->guest) > SMALL_GUEST_PAGES) {
		evict_from(caller->guest, pageout);
	}
	evict_by_need(pool, pageout);
	if (pageout->nr_freed)
		return;

	uint32_t nr_before = store_nr_duplicates(pool);

	pressure_note_severe(pool, pageout->nodes);
	pageout->effort = STORE_SPLIT;
	pageout->is_throttled = pageout->must_retry = false;
	evict_by_need(pool, pageout);
	write_back(pool, pageout, (struct writeback_request){ .last_resort = true });
	/* A full disk stays full, but an I/O error may pass. */
	caller->found_nothing = !pageout->nr_freed && !pageout->must_retry &&
				pageout->swap_failure != -EIO &&
				store_nr_duplicates(pool) == nr_before;
}

/* Once, until swap has worked again and has an eighth free. */
static void log_swap_failure(struct pool *pool, int failure, bool has_swapped)
{
	_Atomic bool *logged = &pool->reclaim->swap_failure_logged;
	uint64_t nr_free = swap_free_slots(pool);

	if (!failure && nr_free) {
		if (has_swapped && nr_free > swap_total_slots(pool) / 8)
			*logged = false;
	} else if (!atomic_exchange(logged, true)) {
		pool_log(pool, "cannot swap to %s: %s; the pages stay in memory",
			 pool->config.swap_path,
			 failure && failure != -EDQUOT ? strerrordesc_np(-failure)
						       : "the swap file is full");
	}
}

uint64_t evict(struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone,
	       struct reclaim_caller *caller)
{
	uint64_t nr_swapped = pool->counters[COUNT_pswpout];
	struct pageout pageout = { .nodes = nodes & pool->online,
				   .highest_zone = highest_zone,
				   .for_guest = caller ? caller->guest : NULL,
				   .may_store = store_has_room(pool, nodes, highest_zone),
				   .may_swap = swap_free_slots(pool),
				   .is_throttled = true };

	if (store_is_crowded(pool, nodes, highest_zone))
		write_back(pool, &pageout, (struct writeback_request){ 0 });
	evict_cold(pool, &pageout, caller);
	if (caller && !pageout.nr_freed)
		evict_in_use(pool, &pageout, caller);
	if (pool_has_swap(pool))
		log_swap_failure(pool, pageout.swap_failure,
				 pool->counters[COUNT_pswpout] > nr_swapped);
	return pageout.nr_freed;
}
