#include "mm/reclaim/cold.h"

#include "mm/core/pressure.h"
#include "mm/reclaim/state.h"
#include "mm/reclaim/watch.h"
#include "mm/reclaim/workingset.h"

#define MAX_COLD_MS 10000
/* In one search: the guests that are compared, and others whose blocks start to be watched. */
#define WINDOW_GUESTS 8
#define LOOKAHEAD_GUESTS 2
#define MAX_WINDOWS 8
/* For one guest in one search: the blocks that are looked at, and those that are deactivated. */
#define SCAN_BLOCKS 64
#define WATCH_BLOCKS 8
/* A block that was in use is watched again no sooner, and only within this overhead. */
#define REWATCH_MS 250
#define OVERHEAD_PERCENT 10

/* The first member from this index on, or else the first of all. nr_blocks if there is none. */
static uint64_t next_member(const struct guest *guest, const struct block_set *set, uint64_t index)
{
	index = bitmap_next(set->indexes, guest->nr_blocks, index);
	return index < guest->nr_blocks ? index : bitmap_next(set->indexes, guest->nr_blocks, 0);
}

static bool start_watching(struct guest *guest, uint64_t index, const struct pageout *pageout)
{
	struct block *block = block_lock_unless(guest, index, IO_SWAP | IO_SNAPSHOT);

	if (!block)
		return false;

	bool started = !block->watched_ms && isolate_is_allowed(guest, block) &&
		       watch_begin(guest, block, pressure_is_severe(guest->pool, pageout->nodes));

	block_unlock(block);
	return started;
}

/* With `needs_one`, the blocks that are watched already are of no use to this request. */
static void advance_hand(struct guest *guest, struct pageout *pageout, bool needs_one)
{
	uint64_t quota = MAX(guest->resident_blocks.count / 4, WATCH_BLOCKS);
	bool may_rewatch = true;
	unsigned nr_started = 0;

	for (uint64_t steps = MIN(guest->resident_blocks.count, SCAN_BLOCKS);
	     steps && nr_started < WATCH_BLOCKS &&
	     (guest->watched_blocks.count < quota || (needs_one && !nr_started));
	     steps--) {
		uint64_t index = next_member(guest, &guest->resident_blocks, guest->reclaim->hand);

		if (index == guest->nr_blocks)
			return;
		guest->reclaim->hand = index + 1;

		uint64_t touched_ms = guest->blocks[index].history.touched_ms;

		if (guest->blocks[index].watched_ms ||
		    (touched_ms && (!may_rewatch || now_ms() < touched_ms + REWATCH_MS)) ||
		    !pageout_suits_block(pageout, guest, index))
			continue;
		may_rewatch &= !touched_ms;
		if (!touched_ms || watch_is_affordable(guest, OVERHEAD_PERCENT))
			nr_started += start_watching(guest, index, pageout);
	}
}

/* The hand watches blocks in order, so the oldest are among the next that it will come to. */
static bool find_oldest(struct guest *guest, struct pageout *pageout, struct victim *victim)
{
	uint64_t index = guest->reclaim->hand, oldest_ms = NEVER;

	for (uint64_t steps = MIN(guest->watched_blocks.count, SCAN_BLOCKS);
	     steps &&
	     (index = next_member(guest, &guest->watched_blocks, index)) < guest->nr_blocks;
	     steps--, index++) {
		uint64_t watched_ms = guest->blocks[index].watched_ms;

		if (watched_ms && watched_ms < oldest_ms &&
		    pageout_suits_block(pageout, guest, index)) {
			oldest_ms = watched_ms;
			victim->block_index = index;
		}
	}
	if (oldest_ms == NEVER)
		return false;

	uint64_t weight = workingset_weight(guest);

	victim->guest = guest;
	victim->cold_ms =
		oldest_ms +
		MIN(MAX(MIN_COLD_MS * weight / GUEST_DEFAULT_SHARES, MIN_COLD_MS), MAX_COLD_MS);
	victim->rank = (double)(excess(now_ms(), oldest_ms) + 1) / (double)weight;
	return true;
}

bool cold_find_in(struct guest *guest, struct pageout *pageout, struct victim *victim)
{
	if (!pageout_suits_guest(pageout, guest))
		return false;

	bool found = find_oldest(guest, pageout, victim);

	advance_hand(guest, pageout, !found);
	return found || find_oldest(guest, pageout, victim);
}

static bool is_colder(const struct victim *a, const struct victim *b)
{
	uint64_t now = now_ms();

	return a->cold_ms <= now && b->cold_ms <= now ? a->rank > b->rank : a->cold_ms < b->cold_ms;
}

/* Takes over the caller's reference to the guest. */
static void consider(struct guest *guest, struct pageout *pageout, struct victim *best)
{
	struct victim victim;

	if (guest != best->guest && cold_find_in(guest, pageout, &victim) &&
	    (!best->guest || is_colder(&victim, best))) {
		guest = best->guest;
		*best = victim;
	}
	if (guest)
		guest_put(guest);
}

/* Looks at so many guests from *id on, and steps past them. Returns whether there are others. */
static bool consider_some(struct pool *pool, unsigned *id, unsigned count, struct pageout *pageout,
			  struct victim *best)
{
	for (unsigned n = 0, first_id = POOL_MAX_GUESTS; n < count; n++) {
		struct guest *guest = pool_guest_from(pool, &pool->resident_guests, *id);

		if (!guest)
			return false;
		if (guest->id == first_id) {
			guest_put(guest);
			return false;
		}
		first_id = n ? first_id : guest->id;
		*id = guest->id + 1;
		consider(guest, pageout, best);
	}
	return true;
}

/*
 * The window moves on by one guest each time, so each stays in it for a while. The lookahead moves
 * faster, so that blocks have had time to go cold when the window comes to them.
 */
bool cold_find(struct pool *pool, struct pageout *pageout, struct victim *victim)
{
	struct reclaim *reclaim = pool->reclaim;
	unsigned id = reclaim->window_id;

	*victim = (struct victim){ 0 };
	if (!consider_some(pool, &id, 1, pageout, victim))
		return false;
	reclaim->window_id = id;

	bool has_more = consider_some(pool, &id, WINDOW_GUESTS, pageout, victim);

	for (unsigned n = 1; has_more && !victim->guest && n < MAX_WINDOWS; n++) {
		reclaim->window_id = id;
		consider_some(pool, &id, WINDOW_GUESTS, pageout, victim);
	}
	if (has_more) {
		id = reclaim->last_victim_id;
		consider_some(pool, &id, 1, pageout, victim);
		id = reclaim->lookahead_id;
		consider_some(pool, &id, LOOKAHEAD_GUESTS, pageout, victim);
		reclaim->lookahead_id = id;
	}
	if (victim->guest)
		reclaim->last_victim_id = victim->guest->id;
	return victim->guest;
}
