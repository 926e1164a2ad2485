#include "mm/tidy.h"

#include "mm/compact.h"
#include "mm/migrate.h"
#include "mm/reclaim.h"

#define DELAY_MS 250
#define MIN_PAUSE_MS 500
/* A node that was short this recently keeps its headroom, or frames would go to and fro. */
#define RECENTLY_SHORT_MS 10000

/* One pass over the guests. It scrubs between batches, since a pass can be long. */
struct round {
	struct progress progress;
	struct pool *pool;
	uint64_t scrubbed_ms;
};

static bool between_batches(struct progress *progress, uint64_t done, uint64_t total)
{
	struct round *round = container_of(progress, struct round, progress);

	(void)done;
	(void)total;
	if (now_ms() >= round->scrubbed_ms + DELAY_MS) {
		arena_scrub(round->pool->arena);
		round->scrubbed_ms = now_ms();
	}
	return true;
}

static bool has_room(struct guest *guest, buddy_nodes_t nodes)
{
	enum buddy_zone zone = guest->config.highest_zone;
	struct pool *pool = guest->pool;
	uint64_t needed = BLOCK_PAGES;

	if (reclaim_was_short(pool, nodes, RECENTLY_SHORT_MS))
		needed += 2 * reclaim_headroom(pool, nodes, zone);
	return buddy_spare_frames(pool->buddy, nodes, zone, BUDDY_MARK_HIGH) >= needed;
}

static void send_home(struct guest *guest, struct block *block)
{
	struct migration migration = MIGRATION_HOMEWARD;

	if (!block->parked_ms &&
	    has_room(guest, placement_home(guest, block_first_page(guest, block))))
		migrate_block(guest, block, &migration);
}

/* The node of the huge frame that a block should move into, or none. */
static buddy_nodes_t repair_node(struct guest *guest, const struct block *block)
{
	if (block->huge || block->nr_resident < BLOCK_PAGES || block->parked_ms ||
	    mask_count(&block->ballooned) ||
	    !placement_allows_huge(guest, block_first_page(guest, block) / BLOCK_PAGES))
		return 0;

	/* Where most of it is, which need not be its home: the user may have sent it elsewhere. */
	unsigned pages_on[BUDDY_MAX_NODES] = { 0 }, best = 0;

	for (unsigned i = 0; i < BLOCK_PAGES; i++) {
		unsigned node = buddy_node_of(guest->pool->buddy, entry_number(block->pages[i]));

		if (++pages_on[node] > pages_on[best])
			best = node;
	}
	return BIT(best);
}

/* Returns the node on which a repair failed, if one did. */
static buddy_nodes_t tidy_block(struct guest *guest, uint64_t index, bool *unfinished)
{
	struct block *block = block_lock(guest, index);

	if (block->spilled)
		send_home(guest, block);

	buddy_nodes_t node = repair_node(guest, block);

	if (node && !migrate_to_huge(guest, block, node))
		node = 0;
	*unfinished |= block->spilled || node;
	block_unlock(block);
	return node;
}

static void tidy_guest(struct guest *guest, struct round *round)
{
	buddy_nodes_t hopeless = 0;
	bool unfinished = false;

	for (uint64_t i = 0; i < guest->nr_blocks && !guest->ending; i++) {
		buddy_nodes_t node = tidy_block(guest, i, &unfinished) & ~hopeless;

		if (node &&
		    (!compact_for_huge_frame(guest->pool, node, guest->config.highest_zone) ||
		     tidy_block(guest, i, &unfinished)))
			hopeless |= node;
		progress_step(&round->progress, i, guest->nr_blocks);
	}
	if (unfinished)
		guest->untidy = true;
	/* Nothing else would tell us when a node has stopped being recently short. */
	if (unfinished && reclaim_was_short(guest->pool, UINT64_MAX, RECENTLY_SHORT_MS))
		guest->pool->tidy_wanted = true;
}

void tidy_schedule(struct pool *pool)
{
	pool->tidy_wanted = true;
	worker_schedule(&pool->tidy_worker, DELAY_MS);
}

uint64_t tidy_run(void *context)
{
	struct pool *pool = context;
	uint64_t start_ms = now_ms();
	struct round round = { { between_batches }, pool, start_ms };

	if (start_ms >= pool->next_tidy_ms && atomic_exchange(&pool->tidy_wanted, false)) {
		compact_if_fragmented(pool, &round.progress);
		for_each_guest(guest, pool)
			if (!guest->config.pin && atomic_exchange(&guest->untidy, false))
				tidy_guest(guest, &round);
		/* Never more than half of a CPU. */
		pool->next_tidy_ms = now_ms() + MAX(MIN_PAUSE_MS, now_ms() - start_ms);
	}

	uint64_t next_ms = arena_scrub(pool->arena);

	return pool->tidy_wanted ? MIN(next_ms, DELAY_MS) : next_ms;
}
