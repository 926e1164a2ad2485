#include "mm/migrate/compactd.h"

#include "mm/core/pages.h"
#include "mm/core/placement.h"
#include "mm/core/pressure.h"
#include "mm/migrate/compact.h"
#include "mm/migrate/move.h"
#include "mm/store/store.h"

#define DELAY_MS 250
#define MIN_PAUSE_MS 500
#define MAX_RETRY_MS 16000
/* A node that was short this recently keeps its headroom, or frames would go to and fro. */
#define RECENTLY_SHORT_MS 10000

struct compactd {
	struct worker worker;
	_Atomic bool wanted;
	uint64_t next_pass_ms, retry_ms; /* the worker's own */
};

/* What one pass has had to leave. */
struct pass {
	bool unfinished;   /* in the guest at hand */
	bool lacks_room;   /* frames are freed, or a shortage ends, before that changes */
	bool host_refused; /* it had no huge page, and nothing will tell us when it has */
};

static bool has_room(struct guest *guest, buddy_nodes_t nodes)
{
	enum buddy_zone zone = guest->config.highest_zone;
	struct pool *pool = guest->pool;
	uint64_t needed = BLOCK_PAGES;

	if (pressure_was_short(pool, nodes, RECENTLY_SHORT_MS))
		needed += 2 * pressure_headroom(pool, nodes, zone);
	return buddy_spare_frames(pool->buddy, nodes, zone, BUDDY_MARK_HIGH) >= needed;
}

/* The node of the huge frame that a block should be collapsed into, or none. */
static buddy_nodes_t collapse_node(struct guest *guest, const struct block *block)
{
	if (block->huge || block->stats[STAT_RESIDENT] < BLOCK_PAGES ||
	    block->stats[STAT_BALLOONED] || guest->config.pin ||
	    !placement_allows_huge(guest, block_index(guest, block)))
		return 0;

	/* Where most of it is, even if that is not preferred: the user may have sent it there. */
	unsigned pages_on[BUDDY_MAX_NODES] = { 0 }, best = 0;

	for (unsigned i = 0; i < BLOCK_PAGES; i++) {
		unsigned node = buddy_node_of(guest->pool->buddy, entry_number(block->pages[i]));

		if (++pages_on[node] > pages_on[best])
			best = node;
	}
	return BIT(best);
}

/* Returns the node on which a collapse failed, if one did. */
static buddy_nodes_t visit_active_block(struct guest *guest, struct block *block, struct pass *pass)
{
	struct migration migration = MIGRATION_OF_MISPLACED;

	if (block->misplaced && !guest->config.pin &&
	    has_room(guest, placement_preferred(guest, block_page(guest, block, 0))))
		move_block(guest, block, &migration);

	buddy_nodes_t node = collapse_node(guest, block);

	if (node && !move_collapse(guest, block, node))
		node = 0;
	if (entry_state(block->huge) == PAGE_ACTIVE && !block->stats[STAT_HUGE] &&
	    arena_has_huge_pages(guest->pool->arena)) {
		/* One refusal stands for all the blocks of this pass. */
		pass->host_refused = pass->host_refused || !pages_make_huge(guest, block);
		pass->unfinished |= pass->host_refused;
	}
	return node;
}

static buddy_nodes_t visit_block(struct guest *guest, uint64_t index, struct pass *pass)
{
	if (!guest->blocks[index].stats[STAT_RESIDENT])
		return 0;

	struct block *block = block_lock_unless(guest, index, IO_SNAPSHOT);

	if (!block) {
		pass->unfinished = true;
		return 0;
	}

	/* An inactive block may be about to go. A touch brings us back to it. */
	buddy_nodes_t node =
		block->stats[STAT_INACTIVE] ? 0 : visit_active_block(guest, block, pass);

	if (node || (block->misplaced && !guest->config.pin))
		pass->unfinished = pass->lacks_room = true;
	block_unlock(block);
	return node;
}

static void visit_guest(struct guest *guest, struct pass *pass)
{
	buddy_nodes_t hopeless = 0;

	pass->unfinished = false;
	for (uint64_t i = 0; i < guest->nr_blocks && !guest->killed; i++) {
		buddy_nodes_t node = visit_block(guest, i, pass) & ~hopeless;

		if (node &&
		    (!compact_for_huge_frame(guest->pool, node, guest->config.highest_zone) ||
		     visit_block(guest, i, pass)))
			hopeless |= node;
	}
	if (pass->unfinished)
		guest->wants_compactd = true;
}

static uint64_t compactd_run(void *context)
{
	struct pool *pool = context;
	struct compactd *compactd = pool->compactd;
	uint64_t start_ms = now_ms();
	struct pass pass = { 0 };

	if (start_ms < compactd->next_pass_ms)
		return compactd->next_pass_ms - start_ms;
	compactd->wanted = false;
	if (pool_has_store(pool))
		store_shrink(pool);
	compact_if_fragmented(pool);
	for_each_guest(guest, pool)
		if (atomic_exchange(&guest->wants_compactd, false))
			visit_guest(guest, &pass);
	compactd->next_pass_ms = now_ms() + MAX(MIN_PAUSE_MS, now_ms() - start_ms);
	compactd->retry_ms =
		pass.host_refused ? MIN(2 * compactd->retry_ms + DELAY_MS, MAX_RETRY_MS) : 0;
	if (pass.lacks_room && pressure_was_short(pool, UINT64_MAX, RECENTLY_SHORT_MS))
		return DELAY_MS;
	return pass.host_refused ? compactd->retry_ms : NEVER;
}

void compactd_wake(struct pool *pool)
{
	struct compactd *compactd = pool->compactd;

	if (!compactd->wanted && !atomic_exchange(&compactd->wanted, true))
		worker_schedule(&compactd->worker, DELAY_MS);
}

void compactd_create(struct pool *pool)
{
	pool->compactd = pool_zalloc(pool, sizeof(*pool->compactd));
	pool_add_worker(pool, &pool->compactd->worker, "compactd", compactd_run);
}
