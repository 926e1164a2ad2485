/*
 * Creating and destroying pools and guests, from all the layers, and the callbacks by which lower
 * layers reach higher ones.
 */
#include "mm/mm.h"

#include "mm/balloon/pages.h"
#include "mm/balloon/policy.h"
#include "mm/core/admit.h"
#include "mm/core/lifecycle.h"
#include "mm/core/pages.h"
#include "mm/core/pressure.h"
#include "mm/core/waiters.h"
#include "mm/fault/around.h"
#include "mm/fault/populate.h"
#include "mm/fault/prefetch.h"
#include "mm/fault/threads.h"
#include "mm/migrate/compact.h"
#include "mm/migrate/compactd.h"
#include "mm/reclaim/reclaim.h"
#include "mm/store/store.h"
#include "mm/store/swap_file.h"
#include "mm/store/writeback.h"

static void (*const create_module[])(struct pool *pool) = {
	pressure_create, waiters_create,        store_create,   writeback_create,
	compactd_create, balloon_policy_create, reclaim_create, idle_create,
	around_create,   prefetch_create,       bounce_create,  holds_create,
};

/* Faults wait for memory in mm/reclaim/oom.c. Any other request fails, even with nofail. */
static int out_of_memory(void *pool, const struct buddy_shortage *shortage)
{
	(void)pool, (void)shortage;
	return -ENOMEM;
}

static void zero_frames(void *context, buddy_pfn_t pfn, uint64_t nr_frames)
{
	arena_zero(((struct pool *)context)->arena, pfn, nr_frames);
}

static void poison_frames(void *context, buddy_pfn_t pfn, uint64_t nr_frames)
{
	arena_poison(((struct pool *)context)->arena, pfn, nr_frames);
}

static bool poison_intact(void *context, buddy_pfn_t pfn, uint64_t nr_frames)
{
	return arena_poison_intact(((struct pool *)context)->arena, pfn, nr_frames);
}

static void warn(void *context, const char *text)
{
	((struct pool *)context)->config.log(text);
}

static const struct buddy_ops buddy_ops = {
	.wake = reclaim_wake,
	.reclaim = reclaim_direct,
	.compact = compact_direct,
	.out_of_memory = out_of_memory,
	.zero = zero_frames,
	.poison = poison_frames,
	.poison_intact = poison_intact,
	.warn = warn,
};

static void frames_freed(struct pool *pool)
{
	waiters_wake(pool);
	compactd_wake(pool);
}

static const struct pool_ops pool_ops = {
	.frames_freed = frames_freed,
	.free_swap_slot = swap_free,
	.free_stored_page = store_free,
	.wake_balloon_policy = balloon_policy_wake,
	.wake_compactd = compactd_wake,
	.reclaim_holds = holds_reclaim,
	.move_hold = holds_move,
	.evacuate_hold = holds_evacuate,
};

int pool_create(const struct pool_config *config, struct pool **created, struct error *error)
{
	struct pool *pool;
	int ret = pool_open(config, &pool_ops, &buddy_ops, &pool, error);

	if (ret)
		return ret;
	for (size_t i = 0; i < ARRAY_SIZE(create_module); i++)
		create_module[i](pool);
	ret = swap_create(pool, error);
	for (unsigned i = 0; !ret && i < pool->nr_workers; i++)
		ret = worker_start(pool->workers[i].worker, pool->workers[i].name,
				   pool->workers[i].run, pool, error);
	if (ret) {
		pool_destroy(pool);
		return ret;
	}
	*created = pool;
	return 0;
}

void pool_destroy(struct pool *pool)
{
	for (unsigned i = pool->nr_workers; i--;)
		worker_stop(pool->workers[i].worker);
	assert(!waiters_exist(pool));
	prefetch_destroy(pool);
	store_destroy(pool);
	swap_destroy(pool);
	pool_close(pool);
}

int pool_compact(struct pool *pool, buddy_nodes_t nodes, uint64_t *nr_moved,
		 struct progress *progress, struct error *error)
{
	for_each_guest(guest, pool)
		balloon_flush(guest);
	return compact_nodes(pool, nodes, nr_moved, progress, error);
}

int guest_create(struct pool *pool, const struct guest_config *config, guest_notify_fn *notify,
		 void *notify_context, struct guest **created, struct error *error)
{
	struct guest *guest;
	int ret = guest_open(pool, config, notify, notify_context, &guest, error);

	if (ret)
		return ret;
	populate_create(guest);
	ret = balloon_create(guest, error);
	if (!ret)
		ret = reclaim_attach(guest, error);
	if (!ret && config->snapshot)
		ret = snapshot_attach(guest, config->snapshot, error);
	if (!ret)
		ret = admit_guest(guest, error);
	if (!ret && config->populate)
		ret = populate_guest(guest, error);
	else if (!ret && config->snapshot)
		populate_prefetch(guest);
	if (!ret)
		ret = faults_start(guest, error);
	if (ret) {
		guest_destroy(guest);
		return ret;
	}
	idle_wake(pool);
	*created = guest;
	return 0;
}

int guest_restart(struct guest *guest, int (*load)(void *context, struct error *error),
		  void *context, struct error *error)
{
	guest_set_dying(guest);
	faults_stop(guest);
	balloon_reset(guest);
	populate_wipe(guest);
	guest_revive(guest);
	int ret = faults_start(guest, error);

	if (!ret)
		ret = load(context, error);
	populate_end_restart(guest);
	return ret;
}

void guest_release(struct guest *guest)
{
	if (!guest->in_pool)
		return;
	guest_set_dying(guest);
	faults_stop(guest);
	for (uint64_t i = 0; i < guest->nr_blocks; i++) {
		struct block *block = block_lock(guest, i);

		pages_discard(guest, block, &ALL_PAGES);
		writeback_forget(guest, block);
		block_unlock(block);
	}
	balloon_leave_pool(guest);
	guest_leave_pool(guest);
}

void guest_destroy(struct guest *guest)
{
	guest_release(guest);
	reclaim_detach(guest);
	prefetch_detach(guest);
	snapshot_detach(guest);
	balloon_destroy(guest);
	populate_destroy(guest);
	guest_close(guest);
}
