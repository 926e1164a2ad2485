#include "mm/reclaim/idle.h"

#include "mm/core/pages.h"
#include "mm/reclaim/inactive.h"
#include "mm/reclaim/probe.h"

#define BUSY_TICK_MS 100
#define MAX_TICK_MS 5000
/* Probes may cost a guest 2% of its time. None is begun while its debt is above the allowance. */
#define REPAID_US_PER_MS 20
#define ALLOWANCE_US 20000
#define MAX_DEBT_US 300000
/* In a tick, so that a hot guest's debt shows before much of it is probed. */
#define EFFORT_PER_TICK 64
#define PAGES_PER_EFFORT 16

static uint64_t idle_ms(const struct pool *pool)
{
	return pool->tunables.idle_seconds * UINT64_C(1000);
}

static bool repay(struct guest *guest)
{
	uint64_t now = now_ms(), debt_us = guest->probe_debt_us;
	uint64_t left_us = excess(MIN(debt_us, MAX_DEBT_US),
				  (now - guest->idle_scanned_ms) * REPAID_US_PER_MS);

	guest->idle_scanned_ms = now;
	guest->probe_debt_us -= debt_us - left_us;
	return left_us <= ALLOWANCE_US;
}

/* Returns how many of its pages gave up their frames. */
static unsigned store_inactive(struct guest *guest, struct block *block, enum probe_goal goal)
{
	unsigned count =
		inactive_may_evict(guest, block) ? probe_store(guest, block, goal).nr_left : 0;

	probe_end(guest, block);
	return count;
}

/* Returns the effort of the probe that is due, and begins that if it may. */
static unsigned visit_block(struct guest *guest, struct block *block, bool may_probe)
{
	if (block->inactive_ms && now_ms() >= block->inactive_ms + idle_ms(guest->pool))
		pool_count(guest->pool, COUNT_pgsteal_idle,
			   store_inactive(guest, block, PROBE_STORE));
	if (block->inactive_ms || now_ms() < block->probe.due_ms ||
	    !inactive_may_evict(guest, block) || probe_is_rejected(guest, block))
		return 0;
	if (may_probe && !probe_begin(guest, block))
		block->probe.is_unlisted = true;
	return 1 + probe_is_by_page(block) * block->stats[STAT_RESIDENT] / PAGES_PER_EFFORT;
}

/* Returns whether probes are due that it has had to leave. */
static bool visit_guest(struct guest *guest)
{
	unsigned effort = repay(guest) ? 0 : EFFORT_PER_TICK;
	uint64_t start = guest->idle_hand;
	bool has_more = false;

	for (uint64_t step = 0; step < guest->nr_blocks && !guest->killed; step++) {
		uint64_t index = (start + step) % guest->nr_blocks;

		if (!guest->blocks[index].stats[STAT_RESIDENT] || guest->blocks[index].in_io)
			continue;

		struct block *block = block_lock(guest, index);
		bool may_probe = effort < EFFORT_PER_TICK;
		unsigned due = visit_block(guest, block, may_probe);

		block_unlock(block);
		if (due && may_probe)
			guest->idle_hand = index + 1;
		has_more |= due && !may_probe;
		effort += may_probe ? due : 0;
	}
	return has_more;
}

static uint64_t idle_run(void *context)
{
	struct pool *pool = context;
	uint64_t start_ms = now_ms(), next_ms = NEVER;

	if (!idle_ms(pool))
		return NEVER;
	for_each_guest(guest, pool) {
		uint64_t tick_ms =
			visit_guest(guest) ? BUSY_TICK_MS : MIN(idle_ms(pool) / 4, MAX_TICK_MS);

		next_ms = MIN(next_ms, tick_ms);
	}

	/* However many guests there are, it leaves half of a CPU to them. */
	uint64_t taken_ms = now_ms() - start_ms;

	return MAX(next_ms, taken_ms);
}

int idle_store_guest(struct guest *guest, uint64_t *nr_pages, struct progress *progress,
		     struct error *error)
{
	if (!guest->pool->store)
		return fail(error, ENOTSUP,
			    "this pool has no store; start it with --compress or --dedup");
	if (guest->config.pin)
		return fail(error, EPERM, "%s is pinned", guest->config.name);
	*nr_pages = 0;
	for (uint64_t index = 0; index < guest->nr_blocks; index++) {
		struct block *block = block_lock(guest, index);

		/* What the host has refused to take out just stays. */
		if (inactive_may_evict(guest, block) &&
		    (!probe_begin(guest, block) || block->stats[STAT_INACTIVE]))
			*nr_pages += store_inactive(guest, block, PROBE_INSIST);
		block_unlock(block);
		if (!progress_step(progress, index + 1, guest->nr_blocks))
			return fail(error, EINTR, "interrupted after storing %s",
				    PAGES_TEXT(*nr_pages));
	}
	arena_scrub_soon(guest->pool->arena);
	return 0;
}

void idle_wake(struct pool *pool)
{
	if (pool->idle_worker && idle_ms(pool))
		worker_schedule(pool->idle_worker, BUSY_TICK_MS);
}

void idle_create(struct pool *pool)
{
	if (pool->config.compress)
		pool->idle_worker = zalloc(sizeof(*pool->idle_worker));
}

int idle_start(struct pool *pool, struct error *error)
{
	return pool->idle_worker ? worker_start(pool->idle_worker, "idle", idle_run, pool, error)
				 : 0;
}

void idle_stop(struct pool *pool)
{
	if (pool->idle_worker)
		worker_stop(pool->idle_worker);
}

void idle_destroy(struct pool *pool)
{
	free(pool->idle_worker);
}
