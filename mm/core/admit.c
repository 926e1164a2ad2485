#include "mm/core/admit.h"

#include "mm/backing/arena.h"
#include "mm/backing/host_memory.h"
#include "mm/core/lifecycle.h"
#include "mm/core/placement.h"
#include "mm/core/waiters.h"

static uint64_t guaranteed_pages(const struct guest_config *config)
{
	return config->pin ? config->nr_pages : config->min_pages;
}

/* What guests could have on these nodes if nothing else were there. */
static uint64_t capacity(struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone)
{
	uint64_t frames = 0;

	for_each_bit(node, nodes & pool->online) {
		for (unsigned zone = 0; zone <= highest_zone; zone++) {
			struct buddy_zone_info info;

			buddy_zone_info(pool->buddy, node, zone, &info);
			frames += excess(info.managed, info.min + info.protection[highest_zone]);
		}
	}
	return frames;
}

struct promises {
	uint64_t pages, unbacked;
};

/* The guarantees of the guests that are confined to these nodes and zones. */
static struct promises promises_on(struct pool *pool, buddy_nodes_t nodes,
				   enum buddy_zone highest_zone)
{
	struct promises promises = { 0 };

	for_each_guest_in(guest, pool, &pool->guaranteed_guests) {
		if ((guest_allowed_nodes(guest) & pool->online & ~nodes) ||
		    guest->config.highest_zone > highest_zone)
			continue;
		promises.pages += guaranteed_pages(&guest->config);
		promises.unbacked += excess(guest->populating ? guest->config.nr_pages
							      : guaranteed_pages(&guest->config),
					    guest->stats[STAT_RESIDENT]);
	}
	return promises;
}

int admit_recheck(struct pool *pool, struct error *error)
{
	int ret = 0;

	assert_locked(&pool->admission_lock);
	for_each_guest_in(guest, pool, &pool->guaranteed_guests) {
		buddy_nodes_t nodes = guest_allowed_nodes(guest) & pool->online;
		enum buddy_zone zone = guest->config.highest_zone;
		uint64_t promised =
			guaranteed_pages(&guest->config) ? promises_on(pool, nodes, zone).pages : 0;

		if (promised > capacity(pool, nodes, zone))
			ret = fail(error, ENOMEM,
				   "the %s guaranteed to %s and others does not fit on node %s",
				   PAGES_TEXT(promised), guest->config.name, LIST_TEXT(nodes));
	}
	return ret;
}

static const char *guarantee_option(const struct guest_config *config)
{
	if (config->pin)
		return "--pin";
	return config->populate ? "--populate" : "--min-memory";
}

static int check_guarantees(struct guest *newcomer, buddy_nodes_t nodes,
			    enum buddy_zone highest_zone, struct error *error)
{
	const struct guest_config *config = &newcomer->config;
	struct pool *pool = newcomer->pool;
	struct promises promised = promises_on(pool, nodes, highest_zone);
	uint64_t needed = guaranteed_pages(config);
	uint64_t available = excess(capacity(pool, nodes, highest_zone), promised.pages);

	if (config->populate) {
		/* Pinned frames are not movable, so CMA and the Movable zone are closed to them. */
		enum buddy_zone top =
			config->pin ? MIN(highest_zone, BUDDY_ZONE_HIGHMEM) : highest_zone;
		uint64_t spare = buddy_spare_frames(pool->buddy, nodes, top, BUDDY_MARK_MIN);

		if (config->pin)
			spare = excess(spare, pool_free_cma(pool, nodes, top));
		needed = config->nr_pages;
		available = MIN(available, excess(spare, promised.unbacked));
	}
	if (needed <= available)
		return 0;
	return fail(error, ENOMEM,
		    "%s needs %s guaranteed (%s) but only %s is available on node %s; ask for less "
		    "or enlarge the pool",
		    config->name, PAGES_TEXT(needed), guarantee_option(config),
		    PAGES_TEXT(available), LIST_TEXT(nodes));
}

/* A pool may be larger than the host allows, but what must be resident may not. */
static int check_host(struct guest *newcomer, struct error *error)
{
	const struct guest_config *config = &newcomer->config;
	struct pool *pool = newcomer->pool;
	struct promises promised = promises_on(pool, pool_all_nodes(pool), BUDDY_ZONE_MOVABLE);
	struct host_memory host = host_memory();
	uint64_t needed = config->populate ? config->nr_pages : config->min_pages;
	uint64_t room = excess(host.limit_bytes / PAGE_BYTES, promised.pages);
	uint64_t free = excess(host.available_bytes / PAGE_BYTES + arena_idle_frames(pool->arena),
			       promised.unbacked);
	bool short_now = config->populate && free < room;

	room = excess(short_now ? free : room, PROCESS_OVERHEAD_BYTES / PAGE_BYTES);
	if (pool->config.prefault || needed <= room)
		return 0;
	return fail(error, ENOMEM,
		    "%s needs %s guaranteed (%s) but %s has only %s left; ask for less",
		    config->name, PAGES_TEXT(needed), guarantee_option(config),
		    short_now ? host.available_in.text : host.limited_by.text, PAGES_TEXT(room));
}

static int check_guest(struct guest *guest, struct error *error)
{
	const struct guest_config *config = &guest->config;
	int ret = placement_check(guest, config->policy, error);

	if (!ret)
		ret = placement_back_guest_nodes(guest, error);
	if (ret || !(config->populate || config->min_pages))
		return ret;
	buddy_drain(guest->pool->buddy);
	ret = check_guarantees(guest, guest_allowed_nodes(guest), config->highest_zone, error);
	if (!ret)
		ret = check_guarantees(guest, pool_all_nodes(guest->pool), BUDDY_ZONE_MOVABLE,
				       error);
	return ret ? ret : check_host(guest, error);
}

int admit_guest(struct guest *guest, struct error *error)
{
	pthread_mutex_lock(&guest->pool->admission_lock);
	int ret = check_guest(guest, error);

	if (!ret)
		ret = guest_join_pool(guest, error);
	pthread_mutex_unlock(&guest->pool->admission_lock);
	return ret;
}

int admit_policy(struct guest *guest, struct policy policy, struct error *error)
{
	pthread_mutex_lock(&guest->pool->admission_lock);
	int ret = placement_check(guest, policy, error);

	if (!ret) {
		struct policy old = placement_exchange_policy(guest, policy);

		ret = admit_recheck(guest->pool, error);
		if (ret)
			placement_exchange_policy(guest, old);
	}
	pthread_mutex_unlock(&guest->pool->admission_lock);
	waiters_wake_guest(guest);
	return ret;
}
