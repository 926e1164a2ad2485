#include "mm/reclaim/inactive.h"

#include "mm/core/pages.h"
#include "mm/reclaim/probe.h"
#include "mm/reclaim/state.h"
#include "mm/store/store.h"

/* For one zone in one call, unless the lists are empty. */
#define DEACTIVATE_BATCH 32
#define SCAN_BATCH 1024

struct entry {
	struct entry *next;
	uint64_t owner, inactive_ms;
	unsigned nr_pages;
};

struct list {
	struct entry *first, *last;
	_Atomic uint64_t nr_pages; /* stale entries included */
	_Atomic buddy_pfn_t hand;
};

struct inactive {
	pthread_mutex_t lock;
	struct list lists[][BUDDY_NR_ZONES];
};

void inactive_create(struct pool *pool)
{
	pool->inactive =
		zalloc(sizeof(*pool->inactive) + pool->nr_nodes * sizeof(pool->inactive->lists[0]));
}

static struct entry *pop(struct list *list)
{
	struct entry *entry = list->first;

	list->first = entry->next;
	list->nr_pages -= entry->nr_pages;
	return entry;
}

void inactive_destroy(struct pool *pool)
{
	for (unsigned node = 0; node < pool->nr_nodes; node++)
		for (unsigned zone = 0; zone < BUDDY_NR_ZONES; zone++)
			while (pool->inactive->lists[node][zone].first)
				free(pop(&pool->inactive->lists[node][zone]));
	free(pool->inactive);
}

static void push(struct guest *guest, const struct block *block, struct list *list)
{
	struct entry *entry = zalloc(sizeof(*entry));

	entry->owner = guest_owner(guest, block_first_page(guest, block));
	entry->inactive_ms = block->inactive_ms;
	entry->nr_pages = block->stats[STAT_INACTIVE];
	pthread_mutex_lock(&guest->pool->inactive->lock);
	*(list->first ? &list->last->next : &list->first) = entry;
	list->last = entry;
	list->nr_pages += entry->nr_pages;
	pthread_mutex_unlock(&guest->pool->inactive->lock);
}

bool inactive_may_evict(const struct guest *guest, const struct block *block)
{
	assert_locked(&block->lock);
	return !guest->config.pin && !guest->killed && !guest->populating &&
	       block->stats[STAT_RESIDENT] &&
	       guest->stats[STAT_RESIDENT] >=
		       MAX(guest->config.min_pages, guest->nr_kept) + block->stats[STAT_RESIDENT];
}

/* While there are clones, eviction is tried even if the store has no room. */
static bool has_way_out(struct guest *guest, const struct block *block)
{
	const struct pool *pool = guest->pool;

	return reclaim_can_swap(pool) ||
	       ((guest->origin || !pool->nr_clones ||
		 store_has_room(pool, guest_allowed_nodes(guest))) &&
		!probe_is_rejected(guest, block) && !probe_would_thrash(guest, block));
}

/* With `insist`, also a block that is on the list of another zone in which it has frames. */
static bool deactivate(struct pool *pool, uint64_t owner, struct list *list, bool insist)
{
	struct guest *guest = pool_get_guest(pool, owner);
	uint64_t index = owner_index(owner) / BLOCK_PAGES;
	bool listed = false;

	if (!guest)
		return false;
	if (index < guest->nr_blocks && !guest->blocks[index].in_io) {
		struct block *block = block_lock(guest, index);
		bool eligible = !block->young && inactive_may_evict(guest, block) &&
				has_way_out(guest, block);

		if (eligible && block->inactive_ms)
			listed = insist || block->probe.is_unlisted;
		else if (eligible)
			listed = !probe_begin(guest, block);
		if (listed) {
			push(guest, block, list);
			block->probe.is_unlisted = false;
		}
		block->young = false;
		block_unlock(block);
	}
	guest_put(guest);
	return listed;
}

/* With `insist`, it goes round twice if it must, and stops at the first block. */
static void advance_hand(struct pool *pool, unsigned node, enum buddy_zone zone, bool insist)
{
	const struct zone_span *span = &pool->nodes[node].zones[zone];
	struct list *list = &pool->inactive->lists[node][zone];
	uint64_t passed = 0, last_block = 0;
	struct buddy_frame_info info;
	struct buddy_zone_info usage;
	unsigned nr_listed = 0;

	buddy_zone_info(pool->buddy, node, zone, &usage);
	for (unsigned step = 0; passed < 2 * (span->end - span->start); step++) {
		if (insist ? nr_listed
			   : step == SCAN_BATCH || nr_listed == DEACTIVATE_BATCH ||
				     list->nr_pages >= (usage.managed - usage.free) / 4)
			return;

		buddy_pfn_t from = MAX(list->hand, span->start), pfn = from;

		pool_next_block(pool, &pfn, span->end, &info);
		passed += pfn - from;
		list->hand = pfn < span->end ? pfn : 0;
		/* The frames of a split block are often neighbours, and count as one visit. */
		if (info.state == BUDDY_FRAME_ALLOCATED && info.node == node &&
		    info.owner / BLOCK_PAGES != last_block)
			nr_listed += deactivate(pool, info.owner, list, insist);
		last_block = pfn < span->end ? info.owner / BLOCK_PAGES : 0;
	}
}

static struct entry *pop_oldest(struct pool *pool, buddy_nodes_t nodes,
				enum buddy_zone highest_zone)
{
	struct list *oldest = NULL;

	pthread_mutex_lock(&pool->inactive->lock);
	for_each_bit(node, nodes) {
		for (int zone = highest_zone; zone >= 0; zone--) {
			struct list *list = &pool->inactive->lists[node][zone];

			if (list->first &&
			    (!oldest || list->first->inactive_ms < oldest->first->inactive_ms))
				oldest = list;
		}
	}
	struct entry *entry = oldest ? pop(oldest) : NULL;

	pthread_mutex_unlock(&pool->inactive->lock);
	return entry;
}

/* Returns false if the entry is stale, or its block may no longer go. */
static bool make_victim(struct pool *pool, const struct entry *entry, struct victim *victim)
{
	*victim = (struct victim){ pool_get_guest(pool, entry->owner),
				   owner_index(entry->owner) / BLOCK_PAGES, entry->inactive_ms };
	bool valid = victim->guest && victim->block_index < victim->guest->nr_blocks;

	if (valid) {
		struct block *block = block_lock(victim->guest, victim->block_index);

		valid = block->inactive_ms == entry->inactive_ms;
		if (valid && !inactive_may_evict(victim->guest, block)) {
			pages_activate(victim->guest, block, &ALL_PAGES);
			valid = false;
		}
		block_unlock(block);
	}
	if (victim->guest && !valid)
		guest_put(victim->guest);
	return valid;
}

bool inactive_take(struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone,
		   struct victim *victim)
{
	bool found = false;

	nodes &= pool->online;
	for (int insist = 0; !found && insist < 2; insist++) {
		for_each_bit(node, nodes)
			for (int zone = highest_zone; zone >= 0; zone--)
				if (pool->nodes[node].zones[zone].managed)
					advance_hand(pool, node, zone, insist);
		for (struct entry *entry; !found && (entry = pop_oldest(pool, nodes, highest_zone));
		     free(entry))
			found = make_victim(pool, entry, victim);
	}
	return found;
}
