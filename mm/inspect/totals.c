#include "mm/backing/arena.h"
#include "mm/core/guest.h"
#include "mm/inspect/holds.h"
#include "mm/inspect/inspect.h"
#include "mm/store/store.h"
#include "mm/store/swap_file.h"

struct pool_totals pool_totals(struct pool *pool)
{
	struct store_totals store =
		pool_has_store(pool) ? store_totals(pool) : (struct store_totals){ 0 };
	struct pool_totals totals = {
		.stored = store.nr_pages,
		.stored_unique = store.nr_unique,
		.store_frames = store.nr_frames,
		.store_bytes = store.nr_bytes,
		.has_dedup = pool->config.dedup,
		.promised = pool->nr_promised,
		.resident = pool->nr_resident,
		.swap_total = swap_total_slots(pool),
		.swap_used = swap_used_slots(pool),
		.held = holds_count(pool, false),
		.held_reclaimable = holds_count(pool, true),
		.idle = arena_idle_frames(pool->arena),
	};

	for_each_guest(guest, pool) {
		totals.huge += guest->stats[STAT_HUGE];
		totals.ballooned += guest->stats[STAT_BALLOONED];
	}
	return totals;
}
