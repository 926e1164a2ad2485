#include "mm/reclaim/watch.h"

#include "mm/core/pages.h"
#include "mm/reclaim/state.h"

/* A block that gives nothing is left alone for up to 2 to this power times idle_seconds. */
#define MAX_BACKOFF 3
/* A guest waits for a fault about this many times as long as we take to serve it. */
#define FAULT_COST_FACTOR 3
#define COLLAPSE_COST_US 1000
#define ALLOWED_OVERHEAD_US 20000
#define MAX_OVERHEAD_US 300000

static void leave_alone(const struct guest *guest, struct block_history *history)
{
	history->idle_due_ms = now_ms() + (guest->pool->tunables.idle_seconds * UINT64_C(1000)
					   << history->idle_backoff);
}

static void back_off(const struct guest *guest, struct block_history *history)
{
	history->idle_backoff = MIN(history->idle_backoff + 1, MAX_BACKOFF);
	leave_alone(guest, history);
}

/* After 1, 4, 16 and 64 watches that could have been by page, and were not. */
static bool is_split_due(const struct block *block)
{
	unsigned count = block->history.nr_split_chances;

	return !(count & (count - 1)) && (count & 0x55);
}

bool watch_begin(struct guest *guest, struct block *block, bool may_split)
{
	struct block_history *history = &block->history;

	if (pages_deactivate(guest, block, &ALL_PAGES))
		return false;
	history->by_page = !block->huge || (may_split && is_split_due(block));
	history->nr_split_chances += may_split && block->huge;
	history->touched_ms = 0;
	block_set_watched(guest, block, now_ms());
	pool_count(guest->pool, COUNT_pgdeactivate, block->stats[STAT_INACTIVE]);
	return true;
}

static bool can_collapse(const struct block *block)
{
	return !block->huge && block->stats[STAT_RESIDENT] == BLOCK_PAGES;
}

void watch_cancel(struct guest *guest, struct block *block)
{
	pages_activate(guest, block, &ALL_PAGES);
	if (can_collapse(block))
		guest_wake_compactd(guest);
}

unsigned watch_pages_ahead(const struct block *block, unsigned i)
{
	unsigned run = 0;

	while (run < MIN(i, MAX_PAGES_AHEAD) &&
	       entry_state(block_entry(block, i - run - 1)) == PAGE_ACTIVE)
		run++;
	return MIN(MAX(run, 1), BLOCK_PAGES - i);
}

void watch_touch(struct guest *guest, struct block *block, unsigned i)
{
	if (entry_state(block_entry(block, i)) != PAGE_INACTIVE)
		return;

	/* An inactive page that is not watched was refused by the store. All such come back. */
	bool by_page = block->watched_ms && block->history.by_page;
	struct page_mask pages = by_page ? mask_of(i, watch_pages_ahead(block, i)) : ALL_PAGES;
	uint64_t start_us = now_us(), cost_us = by_page && block->huge ? COLLAPSE_COST_US : 0;
	unsigned nr_inactive = block->stats[STAT_INACTIVE];

	pages_activate(guest, block, &pages);
	pool_count(guest->pool, COUNT_pgactivate, nr_inactive - block->stats[STAT_INACTIVE]);
	guest->reclaim->overhead_us += cost_us + FAULT_COST_FACTOR * (now_us() - start_us);
	block->history.touched_ms = now_ms();
	if (block->stats[STAT_INACTIVE])
		return;
	/* A huge block that is to be watched by page need not wait for that. */
	if (!block->huge || !is_split_due(block))
		back_off(guest, &block->history);
	if (block->misplaced || can_collapse(block))
		guest_wake_compactd(guest);
}

bool watch_is_affordable(struct guest *guest, unsigned percent)
{
	struct guest_reclaim *reclaim = guest->reclaim;
	uint64_t now = now_ms();
	uint64_t elapsed_ms = excess(now, atomic_exchange(&reclaim->overhead_repaid_ms, now));
	uint64_t left_us = excess(MIN(reclaim->overhead_us, MAX_OVERHEAD_US),
				  elapsed_ms * 1000 * percent / 100);

	reclaim->overhead_us = left_us;
	return left_us <= ALLOWED_OVERHEAD_US;
}

void watch_note_stored(struct guest *guest, struct block *block, bool any_page_left)
{
	struct block_history *history = &block->history;

	if (any_page_left && !history->came_back)
		history->idle_backoff = 0;
	if (any_page_left)
		history->nr_split_chances = 0;
	history->came_back = false;
	leave_alone(guest, history);
}

void watch_note_refault(struct guest *guest, struct block *block)
{
	if (now_ms() >= block->history.idle_due_ms || block->history.came_back)
		return;
	block->history.came_back = true;
	back_off(guest, &block->history);
}
