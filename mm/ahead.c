#include "mm/ahead.h"

#include "mm/block.h"
#include "mm/fault.h"
#include "mm/reclaim.h"

#define MIN_SWEEP_BLOCKS 2
#define EXPIRY_MS 20
/* A block that the sweep never reaches is a wasted clear, unless the pool is prefaulted. */
#define MAX_COLD_BLOCKS 64
#define MAX_PREFAULTED_BLOCKS 512
/* With more than this still to be zeroed, a loan could make the launch slow. */
#define MAX_UNSCRUBBED_BLOCKS 64

/* The block is read in the arena, where the guest cannot write to it meanwhile. */
static void take_back_if_zeros(struct guest *guest, struct block *block)
{
	buddy_pfn_t pfn = entry_number(block->huge);
	struct pool *pool = guest->pool;

	if (guest->ending || !block->huge || block->parked_ms ||
	    !all_bytes_are(block_address(guest, block, 0), PAGE_BYTES, 0) ||
	    block_move_out(guest, block, &ALL_PAGES))
		return;
	if (!all_bytes_are(arena_address(pool->arena, pfn), BLOCK_BYTES, 0)) {
		block_move_in(guest, block, &ALL_PAGES);
		return;
	}
	block_set_huge(guest, block, 0);
	arena_retire_zeros(pool->arena, pfn);
	buddy_free(pool->buddy, pfn, BLOCK_ORDER, 0);
	pool_frames_freed(pool, BLOCK_PAGES);
}

static void take_back(struct guest *guest, uint64_t first, uint64_t end)
{
	for (uint64_t i = first; i < end; i++) {
		struct block *block = block_lock(guest, i);

		take_back_if_zeros(guest, block);
		block_unlock(block);
	}
}

/* With its lock held. If the guest goes on after all, it starts with a short sweep again. */
static void end_sweep(struct guest *guest, struct sweep *sweep)
{
	take_back(guest, sweep->reached, sweep->backed);
	sweep->start = sweep->reached = sweep->goal = sweep->backed;
}

static uint64_t blocks_ahead(struct guest *guest, uint64_t length)
{
	if (length < MIN_SWEEP_BLOCKS || !reclaim_has_room_for_all(guest))
		return 0;
	if (guest->pool->config.prefault)
		return MIN(8 * length, MAX_PREFAULTED_BLOCKS);
	return MIN(length, MAX_COLD_BLOCKS);
}

void ahead_note_fault(struct guest *guest, uint64_t block_index)
{
	struct sweep *sweep = &guest->sweep;

	pthread_mutex_lock(&sweep->lock);
	bool continues = block_index >= sweep->start && block_index <= sweep->backed;

	/* Another sweep must wait until this one's blocks are accounted for. */
	if (!continues && sweep->reached == sweep->backed)
		sweep->start = sweep->reached = sweep->backed = block_index;
	if (continues || sweep->start == block_index) {
		sweep->reached = MAX(sweep->reached, block_index + 1);
		sweep->backed = MAX(sweep->backed, sweep->reached);
		sweep->goal = sweep->reached + blocks_ahead(guest, sweep->reached - sweep->start);
		sweep->goal = MIN(sweep->goal, guest->nr_blocks);
		sweep->expires_ms = now_ms() + EXPIRY_MS;
	}
	/* With nothing to clear, a second thread would only get in the way. */
	if (sweep->backed < sweep->goal && !guest->pool->config.prefault)
		worker_schedule(&guest->pool->ahead_worker, 0);
	pthread_mutex_unlock(&sweep->lock);
}

/* The block is locked before the sweep is unlocked, so end_sweep() waits until it is backed. */
static struct block *claim_next_block(struct guest *guest)
{
	struct sweep *sweep = &guest->sweep;
	struct block *block = NULL;

	pthread_mutex_lock(&sweep->lock);
	if (sweep->backed < sweep->goal)
		block = block_lock(guest, sweep->backed);
	if (block && !guest->ending && block_is_untouched(block)) {
		sweep->backed++;
		sweep->expires_ms = now_ms() + EXPIRY_MS;
	} else if (block) {
		sweep->goal = sweep->backed;
		block_unlock(block);
		block = NULL;
	}
	pthread_mutex_unlock(&sweep->lock);
	return block;
}

static bool back_next_block(struct guest *guest)
{
	struct block *block = claim_next_block(guest);

	if (!block)
		return false;
	fault_back_huge(guest, block);
	block_unlock(block);
	return true;
}

uint64_t ahead_step(struct guest *guest)
{
	struct sweep *sweep = &guest->sweep;

	if (back_next_block(guest))
		return 0;
	pthread_mutex_lock(&sweep->lock);
	if (sweep->reached < sweep->backed && now_ms() >= sweep->expires_ms)
		end_sweep(guest, sweep);

	uint64_t due_ms = sweep->reached < sweep->backed ? sweep->expires_ms : NEVER;

	pthread_mutex_unlock(&sweep->lock);
	return due_ms;
}

uint64_t ahead_run(void *pool)
{
	bool busy = false;

	for_each_guest(guest, pool)
		busy |= back_next_block(guest);
	return busy ? 0 : NEVER;
}

/* Whether a block fits on its home nodes, each of which has room for what others may yet touch. */
static bool deprives_nobody(struct guest *guest, uint64_t block_index)
{
	buddy_nodes_t home = placement_home(guest, block_index * BLOCK_PAGES);
	uint64_t own = guest->config.nr_pages - guest->nr_resident;
	uint64_t others = excess(reclaim_unbacked_pages(guest->pool), own), room = 0;

	for_each_bit(node, home) {
		uint64_t spare = buddy_spare_frames(guest->pool->buddy, BIT(node),
						    guest->config.highest_zone, BUDDY_MARK_LOW);

		if (spare < others)
			return false;
		room += spare - others;
	}
	return room >= BLOCK_PAGES;
}

static bool lend_all(struct guest *guest)
{
	bool lent = true;

	pthread_mutex_lock(&guest->loan.lock);
	guest->loan.outstanding = true;
	for (uint64_t i = 0; lent && i < guest->nr_blocks; i++) {
		struct block *block = block_lock(guest, i);

		lent = deprives_nobody(guest, i) && fault_back_huge(guest, block) != -ENOMEM;
		block_unlock(block);
	}
	pthread_mutex_unlock(&guest->loan.lock);
	return lent;
}

void ahead_lend(struct guest *guest)
{
	struct pool *pool = guest->pool;

	if (!pool->config.prefault)
		return;
	if (arena_unscrubbed_blocks(pool->arena) > MAX_UNSCRUBBED_BLOCKS ||
	    !reclaim_has_room_for_all(guest) || !lend_all(guest))
		ahead_settle(pool, UINT64_MAX);
}

void ahead_settle(struct pool *pool, buddy_nodes_t nodes)
{
	for_each_guest(guest, pool) {
		if (!(placement_allowed(guest) & nodes))
			continue;
		pthread_mutex_lock(&guest->loan.lock);
		if (guest->loan.outstanding)
			take_back(guest, 0, guest->nr_blocks);
		guest->loan.outstanding = false;
		pthread_mutex_unlock(&guest->loan.lock);

		pthread_mutex_lock(&guest->sweep.lock);
		end_sweep(guest, &guest->sweep);
		pthread_mutex_unlock(&guest->sweep.lock);
	}
}
