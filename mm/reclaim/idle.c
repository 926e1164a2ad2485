#include "mm/reclaim/idle.h"

#include "mm/reclaim/pageout.h"
#include "mm/reclaim/state.h"
#include "mm/reclaim/watch.h"

#define BUSY_TICK_MS 100
#define MAX_TICK_MS 5000
#define OVERHEAD_PERCENT 2
/* The limit for a tick, so that a busy guest's overhead shows before much of it is watched. */
#define EFFORT_PER_TICK 64
#define PAGES_PER_EFFORT 16

static uint64_t idle_ms(const struct pool *pool)
{
	return pool->tunables.idle_seconds * UINT64_C(1000);
}

static struct pageout into_store(enum store_effort effort)
{
	return (struct pageout){ .nodes = UINT64_MAX,
				 .highest_zone = BUDDY_ZONE_MOVABLE,
				 .may_store = true,
				 .effort = effort };
}

/* Starts watching the block if that is due and allowed. Returns the effort, or 0 if not due. */
static unsigned visit_block(struct guest *guest, uint64_t index, bool may_watch)
{
	struct pageout pageout = into_store(STORE_CHEAP);
	uint64_t watched_ms = guest->blocks[index].watched_ms;
	unsigned effort = 0;

	if (watched_ms && now_ms() >= watched_ms + idle_ms(guest->pool)) {
		pageout_block(&pageout, guest, index, false);
		pool_count(guest->pool, COUNT_pgsteal_idle, pageout.nr_evicted);
	}
	if (watched_ms || !pageout_suits_block(&pageout, guest, index))
		return 0;

	struct block *block = block_lock_unless(guest, index, IO_SWAP | IO_SNAPSHOT);

	if (!block)
		return 0;
	if (!block->watched_ms && now_ms() >= block->history.idle_due_ms) {
		effort = 1;
		if (may_watch && isolate_is_allowed(guest, block) &&
		    watch_begin(guest, block, true) && block->history.by_page)
			effort += block->stats[STAT_RESIDENT] / PAGES_PER_EFFORT;
	}
	block_unlock(block);
	return effort;
}

/* Returns whether blocks are due that it has had to leave. */
static bool visit_guest(struct guest *guest)
{
	unsigned effort = watch_is_affordable(guest, OVERHEAD_PERCENT) ? 0 : EFFORT_PER_TICK;
	uint64_t start = guest->reclaim->idle_hand;
	bool has_more = false;

	for (uint64_t step = 0; step < guest->nr_blocks && !guest->killed; step++) {
		uint64_t index = (start + step) % guest->nr_blocks;

		if (!bitmap_test(guest->resident_blocks.indexes, index))
			continue;

		bool may_watch = effort < EFFORT_PER_TICK;
		unsigned due = visit_block(guest, index, may_watch);

		if (due && may_watch)
			guest->reclaim->idle_hand = index + 1;
		has_more |= due && !may_watch;
		effort += may_watch ? due : 0;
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
	if (!pool_has_store(guest->pool))
		return fail(error, ENOTSUP,
			    "this pool has no store; start it with --compress or --dedup");
	if (guest->config.pin)
		return fail(error, EPERM, "%s is pinned", guest->config.name);

	struct pageout pageout = into_store(STORE_FORCE);

	*nr_pages = 0;
	for (uint64_t index = 0; index < guest->nr_blocks; index++) {
		if (pageout_suits_block(&pageout, guest, index)) {
			pageout_block(&pageout, guest, index, true);

			struct block *block = block_lock(guest, index);

			watch_cancel(guest, block);
			block_unlock(block);
		}
		*nr_pages = pageout.nr_evicted;
		if (!progress_step(progress, index + 1, guest->nr_blocks))
			return fail(error, EINTR, "interrupted after storing %s",
				    PAGES_TEXT(*nr_pages));
	}
	arena_scrub_soon(guest->pool->arena);
	return 0;
}

void idle_wake(struct pool *pool)
{
	if (pool_has_store(pool) && idle_ms(pool))
		worker_schedule(&pool->idle_worker, BUSY_TICK_MS);
}

void idle_create(struct pool *pool)
{
	if (pool_has_store(pool))
		pool_add_worker(pool, &pool->idle_worker, "idle", idle_run);
}
