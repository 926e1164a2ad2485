#include "mm/core/guest.h"

#include <sys/mman.h>

#include "mm/backing/host_pages.h"
#include "mm/core/block.h"
#include "mm/core/waiters.h"

#define MAX_LOG_LINES 32

unsigned guest_extents(uint64_t first_page, uint64_t nr_pages, struct guest_extent extents[2])
{
	uint64_t below = MIN(nr_pages, excess(GUEST_HOLE_START / PAGE_BYTES, first_page));
	unsigned count = 0;

	if (below)
		extents[count++] =
			(struct guest_extent){ guest_page_address(first_page), below * PAGE_BYTES };
	if (nr_pages > below)
		extents[count++] = (struct guest_extent){ guest_page_address(first_page + below),
							  (nr_pages - below) * PAGE_BYTES };
	return count;
}

unsigned guest_node_extents(const struct guest *guest, unsigned node,
			    struct guest_extent extents[2])
{
	const struct guest_config *config = &guest->config;
	uint64_t first = 0;

	for (unsigned i = 0; i < node; i++)
		first += config->nodes[i].nr_pages;
	return guest_extents(
		first, config->nr_nodes ? config->nodes[node].nr_pages : config->nr_pages, extents);
}

void *guest_span(const struct guest *guest, uint64_t address, uint64_t size)
{
	uint64_t offset = address, limit = guest->config.nr_pages * PAGE_BYTES;

	if (address >= GUEST_HOLE_END)
		offset -= GUEST_HOLE_END - GUEST_HOLE_START;
	else
		limit = MIN(limit, GUEST_HOLE_START);
	return offset < limit && size <= limit - offset ? guest->base + offset : NULL;
}

uint64_t guest_resident_on(const struct guest *guest, buddy_nodes_t nodes)
{
	uint64_t resident = 0;

	for_each_bit(node, nodes & pool_all_nodes(guest->pool))
		resident += guest->nr_resident_on[node];
	return resident;
}

uint64_t guest_page_of(const struct guest *guest, const void *pointer)
{
	return ((const uint8_t *)pointer - guest->base) / PAGE_BYTES;
}

const struct guest_config *guest_config(const struct guest *guest)
{
	return &guest->config;
}

struct pool *guest_pool(const struct guest *guest)
{
	return guest->pool;
}

unsigned guest_id(const struct guest *guest)
{
	return guest->id;
}

uint64_t guest_stat(const struct guest *guest, enum guest_stat stat)
{
	return guest->stats[stat];
}

unsigned guest_take_log_line(struct guest *guest)
{
	return guest->nr_log_lines < MAX_LOG_LINES ? excess(MAX_LOG_LINES, guest->nr_log_lines++)
						   : 0;
}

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
	assert(!guest->in_pool && !guest->stats[STAT_RESIDENT] && !guest->stats[STAT_SWAPPED]);
	if (guest->mapping)
		mapping_destroy(guest->mapping);
	if (guest->blocks)
		munmap(guest->blocks, guest->nr_blocks * sizeof(*guest->blocks));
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
	/* Only now, or those who still had a reference would take a newcomer's id for this one's.
	 */
	pool->guests[guest->id] = NULL;
	bitmap_assign(pool->guaranteed_guests.ids, guest->id, false);
	bitmap_assign(pool->killed_guests.ids, guest->id, false);
	pthread_mutex_unlock(&pool->guests_lock);
	guest->in_pool = false;
}

void guest_set_stopped(struct guest *guest, bool stopped)
{
	guest->stopped = stopped;
}

bool guest_is_paused_for_memory(const struct guest *guest)
{
	return guest->nr_paused;
}

/* Returns whether that is news. */
static bool mark_killed(struct guest *guest)
{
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

bool guest_is_dying(const struct guest *guest)
{
	return guest->dying;
}

void guest_revive(struct guest *guest)
{
	bitmap_assign(guest->pool->killed_guests.ids, guest->id, false);
	guest->dying = false;
	guest->killed = false;
}

void guest_wake_compactd(struct guest *guest)
{
	guest->wants_compactd = true;
	guest->pool->ops->wake_compactd(guest->pool);
}
