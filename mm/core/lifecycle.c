#include "mm/core/lifecycle.h"

#include <sys/mman.h>

#include "mm/backing/host_pages.h"
#include "mm/core/block.h"
#include "mm/core/waiters.h"

int guest_open(struct pool *pool, const struct guest_config *config, guest_notify_fn *notify,
	       void *notify_context, struct guest **opened, struct error *error)
{
	struct guest *guest = zalloc(sizeof(*guest));

	guest->pool = pool;
	guest->config = *config;
	guest->policy = config->policy;
	guest->populating = config->populate;
	guest->notify = notify;
	guest->notify_context = notify_context;
	guest->nr_blocks = div_up(config->nr_pages, BLOCK_PAGES);
	guest->resident_blocks.indexes = bitmap_create(guest->nr_blocks);
	guest->watched_blocks.indexes = bitmap_create(guest->nr_blocks);
	guest->frames = zalloc(pool->nr_nodes * sizeof(*guest->frames));
	guest->blocks = host_map_sparse(guest->nr_blocks * sizeof(*guest->blocks));
	int ret = guest->blocks
			  ? mapping_create(pool->arena, guest->nr_blocks, &guest->mapping, error)
			  : fail_errno(error, "cannot reserve address space for its map");

	if (ret) {
		guest_close(guest);
		return ret;
	}
	guest->base = mapping_base(guest->mapping);
	*opened = guest;
	return 0;
}

void guest_close(struct guest *guest)
{
	assert(!guest->in_pool && !guest_used_pages(guest));
	if (guest->mapping)
		mapping_destroy(guest->mapping);
	if (guest->blocks)
		munmap(guest->blocks, guest->nr_blocks * sizeof(*guest->blocks));
	free((void *)guest->resident_blocks.indexes);
	free((void *)guest->watched_blocks.indexes);
	free(guest->frames);
	free(guest);
}

int guest_join_pool(struct guest *guest, struct error *error)
{
	struct pool *pool = guest->pool;

	pthread_mutex_lock(&pool->guests_lock);
	while (guest->id < POOL_MAX_GUESTS && pool->guests[guest->id])
		guest->id++;
	if (guest->id < POOL_MAX_GUESTS) {
		pool->guests[guest->id] = guest;
		pool->nr_promised += guest->config.nr_pages;
		guest->refs = 1;
		guest->in_pool = true;
		bitmap_assign(pool->all_guests.ids, guest->id, true);
		bitmap_assign(pool->guaranteed_guests.ids, guest->id,
			      guest->config.min_pages || guest->config.populate);
	}
	pthread_mutex_unlock(&pool->guests_lock);
	if (guest->id == POOL_MAX_GUESTS)
		return fail(error, ENOSPC, "a pool holds at most %d guests", POOL_MAX_GUESTS);
	return 0;
}

void guest_leave_pool(struct guest *guest)
{
	struct pool *pool = guest->pool;

	pthread_mutex_lock(&pool->guests_lock);
	bitmap_assign(pool->all_guests.ids, guest->id, false);
	pool->nr_promised -= guest->config.nr_pages;
	for (guest->refs--; guest->refs;)
		pthread_cond_wait(&pool->guest_released, &pool->guests_lock);
	/*
	 * The id is freed last, or a thread with a reference could confuse this guest with a new
	 * one.
	 */
	pool->guests[guest->id] = NULL;
	bitmap_assign(pool->guaranteed_guests.ids, guest->id, false);
	bitmap_assign(pool->killed_guests.ids, guest->id, false);
	pthread_mutex_unlock(&pool->guests_lock);
	guest->in_pool = false;
}

/* Returns false if the guest was killed already. */
static bool mark_killed(struct guest *guest)
{
	if (!guest->killed)
		guest->killed_ms = now_ms();
	if (atomic_exchange(&guest->killed, true))
		return false;
	bitmap_assign(guest->pool->killed_guests.ids, guest->id, true);
	return true;
}

bool guest_kill(struct guest *guest, const char *message)
{
	if (!mark_killed(guest))
		return false;
	guest->notify(guest->notify_context, GUEST_KILLED, message);
	waiters_wake_guest(guest);
	return true;
}

void guest_set_dying(struct guest *guest)
{
	mark_killed(guest);
	guest->dying = true;
	waiters_wake_guest(guest);
}

void guest_revive(struct guest *guest)
{
	bitmap_assign(guest->pool->killed_guests.ids, guest->id, false);
	guest->dying = false;
	guest->killed = false;
}
