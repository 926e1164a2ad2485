#include "vmm/monitor/map.h"

struct survey {
	struct pool *pool;
	uint64_t cell_frames;
	uint16_t owner_of_guest[POOL_MAX_GUESTS];
	unsigned nr_owners, store_owner;
	/* Frames by owner: in the cell at hand, and in all cells so far. */
	uint64_t in_cell[MAP_MAX_OWNERS], in_all[MAP_MAX_OWNERS];
};

static unsigned owner_of(const struct survey *survey, const struct buddy_frame_info *info)
{
	unsigned kind = owner_kind(info->owner);

	if (info->state == BUDDY_FRAME_FREE || info->state == BUDDY_FRAME_CACHED)
		return MAP_FREE;
	if (info->state != BUDDY_FRAME_ALLOCATED)
		return MAP_UNUSABLE;
	if (kind >= OWNER_GUEST)
		return survey->owner_of_guest[kind - OWNER_GUEST];
	if (kind == OWNER_STORE)
		return survey->store_owner;
	return kind == OWNER_BOUNCE ? MAP_BOUNCE : MAP_HELD;
}

static void add_cell(struct survey *survey, unsigned node, buddy_pfn_t start, buddy_pfn_t end,
		     json_t *cells)
{
	struct buddy_frame_info info;
	unsigned largest = MAP_HELD;

	memset(survey->in_cell, 0, survey->nr_owners * sizeof(survey->in_cell[0]));
	for (buddy_pfn_t from = start, pfn = start; pool_next_block(survey->pool, &pfn, end, &info);
	     from = pfn) {
		bool here = info.state != BUDDY_FRAME_HOLE && info.node == node;
		unsigned owner = here ? owner_of(survey, &info) : MAP_UNUSABLE;

		survey->in_cell[owner] += MIN(pfn, end) - from;
		survey->in_all[owner] += here ? MIN(pfn, end) - from : 0;
	}
	for (unsigned owner = MAP_HELD; owner < survey->nr_owners; owner++)
		if (survey->in_cell[owner] > survey->in_cell[largest])
			largest = owner;

	uint64_t used = end - start - survey->in_cell[MAP_FREE];
	uint64_t percent = used ? MAX(1, used * 100 / (end - start)) : 0;

	json_array_append_new(cells, json_pack("[i, i]", used ? largest : MAP_FREE, (int)percent));
}

static void add_cells(struct survey *survey, json_t *zone)
{
	buddy_pfn_t end = get_number(zone, "end_pfn");
	json_t *cells = json_array();

	for (buddy_pfn_t pfn = get_number(zone, "start_pfn"); pfn < end; pfn += survey->cell_frames)
		add_cell(survey, get_number(zone, "node"), pfn, MIN(pfn + survey->cell_frames, end),
			 cells);
	json_object_set_new(zone, "cells", cells);
}

static json_t *describe_zone(struct pool *pool, unsigned node, enum buddy_zone index)
{
	json_t *entry = json_pack("{s:i, s:s}", "node", node, "zone", buddy_zone_name(index));
	struct buddy_zone_info info;

	buddy_zone_info(pool_buddy(pool), node, index, &info);
	set_number(entry, "start_pfn", pool_zone(pool, node, index).start);
	set_number(entry, "end_pfn", pool_zone(pool, node, index).end);
	set_pages(entry, "managed", info.managed);
	set_pages(entry, "free", info.free);
	set_pages(entry, "min", info.min + info.boost);
	set_pages(entry, "low", info.low + info.boost);
	set_pages(entry, "high", info.high + info.boost);
	return entry;
}

json_t *gather_zones(struct pool *pool)
{
	json_t *zones = json_array();

	for (unsigned node = 0; node < buddy_nr_nodes(pool_buddy(pool)); node++)
		for (unsigned zone = 0; zone < BUDDY_NR_ZONES; zone++)
			if (pool_zone(pool, node, zone).managed)
				json_array_append_new(zones, describe_zone(pool, node, zone));
	return zones;
}

static uint64_t choose_cell_frames(json_t *zones, uint64_t max_cells)
{
	uint64_t spanned = 0, cell_frames = 1;

	for_each_item(zone, zones)
		spanned += get_number(zone, "end_pfn") - get_number(zone, "start_pfn");
	while (spanned / cell_frames > max_cells)
		cell_frames *= 2;
	return cell_frames;
}

static json_t *gather_map(struct pool *pool, uint64_t max_cells)
{
	json_t *owners = json_pack("[{s:s}, {s:s}, {s:s}, {s:s}]", "name", "free", "name", "held",
				   "name", "bounce", "name", "unusable");
	json_t *zones = gather_zones(pool);
	json_t *map = json_pack("{s:o, s:o}", "owners", owners, "zones", zones);
	struct survey *survey = zalloc(sizeof(*survey));

	survey->pool = pool;
	survey->cell_frames = choose_cell_frames(zones, max_cells);
	survey->nr_owners = MAP_FIRST_GUEST;
	for_each_guest(guest, pool) {
		survey->owner_of_guest[guest_id(guest)] = survey->nr_owners++;
		json_array_append_new(owners,
				      json_pack("{s:s}", "name", guest_config(guest)->name));
	}
	if (pool_has_store(pool)) {
		survey->store_owner = survey->nr_owners++;
		set_number(map, "store_owner", survey->store_owner);
		json_array_append_new(owners, json_pack("{s:s}", "name", "store"));
	}
	for_each_item(zone, zones)
		add_cells(survey, zone);
	for_each_item(owner, owners)
		set_pages(owner, "size", survey->in_all[index_owner]);
	set_pages(map, "cell_size", survey->cell_frames);
	free(survey);
	return map;
}

static int run_map(struct call *call)
{
	uint64_t max_cells = get_number(call->args, "cells");

	call->result = gather_map(call->pool, max_cells ? max_cells : MAP_DEFAULT_CELLS);
	json_object_set_new(call->result, "svg", json_boolean(*get_text(call->args, "format")));
	return 0;
}

const struct command map_commands[] = {
	{
		.words = "map",
		.qmp = "query-map",
		.help = "a picture of the pool by owner",
		.params = { { "format", "svg", PARAM_WORD, .optional = true, .choices = "svg" },
			    { "cells", "N", PARAM_NUMBER, .optional = true, .keyword = true,
			      .max = MAP_MAX_CELLS } },
		.run = run_map,
		.print = map_print,
	},
	{ 0 },
};
