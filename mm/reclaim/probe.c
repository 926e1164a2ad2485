#include "mm/reclaim/probe.h"

#include <time.h>

#include "mm/core/pages.h"
#include "mm/store/origin.h"
#include "mm/store/store.h"

/* We do not see a guest write, so only another try tells whether a block compresses now. */
#define REJECTED_MS 30000
/* A block that gives nothing is left alone for up to 2 to this power times idle_seconds. */
#define MAX_BACKOFF 3
/* A guest waits for a fault about this many times as long as we take to serve it. */
#define FAULT_COST_FACTOR 3
#define COLLAPSE_COST_US 1000
/* In pages. It is far more than one instruction can need. */
#define MIN_REFAULT_DISTANCE 256

static uint64_t now_us(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * UINT64_C(1000000) + now.tv_nsec / 1000;
}

static void leave_alone(const struct guest *guest, struct probe *probe)
{
	probe->due_ms = now_ms() + (guest->pool->tunables.idle_seconds * UINT64_C(1000)
				    << probe->nr_fruitless);
}

static void back_off(const struct guest *guest, struct probe *probe)
{
	probe->nr_fruitless = MIN(probe->nr_fruitless + 1, MAX_BACKOFF);
	leave_alone(guest, probe);
}

/* After 1, 4, 16 and 64 probes of the whole block have been touched. */
bool probe_is_by_page(const struct block *block)
{
	unsigned count = block->probe.nr_touched;

	return !block->huge || (!(count & (count - 1)) && (count & 0x55));
}

int probe_begin(struct guest *guest, struct block *block)
{
	int ret = pages_deactivate(guest, block, &ALL_PAGES);

	if (ret)
		return ret;
	block->inactive_ms = now_ms();
	block->probe.by_page = probe_is_by_page(block);
	pool_count(guest->pool, COUNT_pgdeactivate, block->stats[STAT_INACTIVE]);
	return 0;
}

static bool can_collapse(const struct block *block)
{
	return !block->huge && block->stats[STAT_RESIDENT] == BLOCK_PAGES;
}

void probe_end(struct guest *guest, struct block *block)
{
	pages_activate(guest, block, &ALL_PAGES);
	if (can_collapse(block))
		guest_wake_compactd(guest);
}

unsigned probe_pages_ahead(const struct block *block, unsigned i)
{
	unsigned run = 0;

	while (run < MIN(i, PROBE_MAX_AHEAD) &&
	       entry_state(block_entry(block, i - run - 1)) == PAGE_ACTIVE)
		run++;
	return MIN(MAX(run, 1), BLOCK_PAGES - i);
}

static struct page_mask pages_to_activate(struct guest *guest, struct block *block, unsigned i)
{
	if (!guest->pool->store && !guest->origin)
		return ALL_PAGES;
	if (entry_state(block_entry(block, i)) != PAGE_INACTIVE)
		return mask_of(0, 0);
	block->probe.nr_touched += !!block->huge;
	if (block->huge && !block->probe.by_page)
		return ALL_PAGES;
	guest->probe_debt_us += block->huge ? COLLAPSE_COST_US : 0;
	return mask_of(i, probe_pages_ahead(block, i));
}

void probe_touch(struct guest *guest, struct block *block, unsigned i)
{
	struct page_mask pages = pages_to_activate(guest, block, i);
	unsigned nr_inactive = block->stats[STAT_INACTIVE];
	uint64_t start_us = now_us();

	if (mask_is_empty(&pages))
		return;
	pages_activate(guest, block, &pages);
	pool_count(guest->pool, COUNT_pgactivate, nr_inactive - block->stats[STAT_INACTIVE]);
	guest->probe_debt_us += FAULT_COST_FACTOR * (now_us() - start_us);
	if (block->stats[STAT_INACTIVE])
		return;
	/* A huge block that is to be probed by page need not wait for that. */
	if (!block->huge || !probe_is_by_page(block))
		back_off(guest, &block->probe);
	if (block->misplaced || can_collapse(block))
		guest_wake_compactd(guest);
}

static uint64_t nr_come_back(const struct pool *pool)
{
	return pool->counters[COUNT_zswpin] + pool->counters[COUNT_snapshot_in];
}

static uint32_t nr_twins(const struct pool *pool)
{
	return pool->store ? store_nr_twins(pool->store) : 0;
}

/* Dropping a few pages as often as they come back would keep a guest from ever being paused. */
void probe_note_loaded(struct block *block, unsigned nr_pages)
{
	block->probe.nr_loaded = MIN(block->probe.nr_loaded + nr_pages, BLOCK_PAGES);
	if (block->probe.nr_loaded > PROBE_MAX_AHEAD)
		block->probe.rejected_ms = 0;
}

void probe_note_refault(const struct guest *guest, struct block *block)
{
	block->probe.needed_until = nr_come_back(guest->pool) + MIN_REFAULT_DISTANCE;
	if (now_ms() >= block->probe.due_ms || block->probe.came_back)
		return;
	block->probe.came_back = true;
	back_off(guest, &block->probe);
}

struct store_outcome probe_store(struct guest *guest, struct block *block, enum probe_goal goal)
{
	unsigned nr_dropped = origin_drop_clean(guest, block);
	struct store_outcome outcome = { 0 };
	struct probe *probe = &block->probe;

	if (goal == PROBE_DROP)
		outcome.nr_rejected = block->stats[STAT_INACTIVE];
	else
		outcome = store_block(guest, block, goal == PROBE_INSIST);
	outcome.nr_left += nr_dropped;
	outcome.nr_freed += nr_dropped;
	if (outcome.nr_left && !probe->came_back)
		probe->nr_fruitless = 0;
	if (outcome.nr_left)
		probe->nr_touched = 0;
	probe->came_back = false;
	leave_alone(guest, probe);
	probe->rejected_ms = 2 * outcome.nr_rejected > block->stats[STAT_RESIDENT] ? now_ms() : 0;
	probe->nr_twins = nr_twins(guest->pool);
	probe->nr_loaded = 0;
	return outcome;
}

bool probe_is_rejected(const struct guest *guest, const struct block *block)
{
	const struct probe *probe = &block->probe;

	return probe->rejected_ms && now_ms() < probe->rejected_ms + REJECTED_MS &&
	       probe->nr_twins == nr_twins(guest->pool);
}

bool probe_would_thrash(const struct guest *guest, const struct block *block)
{
	return block->stats[STAT_RESIDENT] <= PROBE_MAX_AHEAD &&
	       nr_come_back(guest->pool) < block->probe.needed_until;
}
