#include "mm/core/guest.h"

#define MAX_LOG_LINES 32

unsigned guest_extents(guest_page_t first, uint64_t nr_pages, struct guest_extent extents[2])
{
	uint64_t below = MIN(nr_pages, excess(GUEST_HOLE_START / PAGE_BYTES, first.nr));
	unsigned count = 0;

	if (below)
		extents[count++] =
			(struct guest_extent){ guest_page_address(first), below * PAGE_BYTES };
	if (nr_pages > below)
		extents[count++] =
			(struct guest_extent){ guest_page_address(guest_page(first.nr + below)),
					       (nr_pages - below) * PAGE_BYTES };
	return count;
}

unsigned guest_node_extents(const struct guest *guest, unsigned node,
			    struct guest_extent extents[2])
{
	const struct guest_config *config = &guest->config;
	guest_page_t first = { 0 };

	for (unsigned i = 0; i < node; i++)
		first.nr += config->nodes[i].nr_pages;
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

uint64_t guest_resident_in(const struct guest *guest, buddy_nodes_t nodes,
			   enum buddy_zone highest_zone)
{
	uint64_t resident = 0;

	for_each_bit(node, nodes & pool_all_nodes(guest->pool))
		for (unsigned zone = 0; zone <= highest_zone; zone++)
			resident += guest->frames[node][zone].nr_resident;
	return resident;
}

uint64_t guest_resident_on(const struct guest *guest, buddy_nodes_t nodes)
{
	return guest_resident_in(guest, nodes, BUDDY_ZONE_MOVABLE);
}

uint64_t guest_used_pages(const struct guest *guest)
{
	return guest->stats[STAT_RESIDENT] + guest->stats[STAT_STORED] + guest->stats[STAT_SWAPPED];
}

guest_page_t guest_page_of(const struct guest *guest, const void *pointer)
{
	return guest_page(((const uint8_t *)pointer - guest->base) / PAGE_BYTES);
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

void guest_set_stopped(struct guest *guest, bool stopped)
{
	guest->stopped = stopped;
}

bool guest_is_paused_for_memory(const struct guest *guest)
{
	return guest->nr_paused;
}

bool guest_is_dying(const struct guest *guest)
{
	return guest->dying;
}

void guest_wake_compactd(struct guest *guest)
{
	guest->wants_compactd = true;
	guest->pool->ops->wake_compactd(guest->pool);
}
