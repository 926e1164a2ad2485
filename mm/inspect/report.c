/* Gathering the reports. report_print.c renders them. */
#include "mm/inspect/report.h"

#include <stdlib.h>

#define NR_ORDERS (BUDDY_MAX_ORDER + 1)

struct zone_view {
	struct buddy *buddy;
	unsigned node;
	enum buddy_zone zone;
	struct buddy_zone_info info;
	struct buddy_zone_stats stats;
};

/* What the zones of some nodes add up to. */
struct totals {
	uint64_t managed, free, cma, free_cma, free_highatomic, isolated, cached, guard, bad;
	uint64_t high_managed, high_free;
	uint64_t counts[BUDDY_NR_COUNTS];
	uint64_t allocated[BUDDY_NR_ZONES];
};

static const struct {
	enum buddy_count count;
	const char *vmstat, *numastat;
} numa_names[] = {
	{ BUDDY_COUNT_HIT, "numa_hit", "numa_hit" },
	{ BUDDY_COUNT_MISS, "numa_miss", "numa_miss" },
	{ BUDDY_COUNT_FOREIGN, "numa_foreign", "numa_foreign" },
	{ BUDDY_COUNT_INTERLEAVE, "numa_interleave", "interleave_hit" },
	{ BUDDY_COUNT_LOCAL, "numa_local", "local_node" },
	{ BUDDY_COUNT_OTHER, "numa_other", "other_node" },
};

#define NR_NUMA_NAMES (sizeof(numa_names) / sizeof(numa_names[0]))

static void set_number(json_t *object, const char *key, uint64_t value)
{
	json_object_set_new(object, key, json_integer((json_int_t)value));
}

static void set_bytes(json_t *object, const char *key, uint64_t nr_frames)
{
	set_number(object, key, nr_frames << BUDDY_FRAME_SHIFT);
}

static void set_numa_counts(json_t *object, const uint64_t *counts)
{
	for (size_t i = 0; i < NR_NUMA_NAMES; i++)
		set_number(object, numa_names[i].vmstat, counts[numa_names[i].count]);
}

static json_t *numbers(const uint64_t *values, size_t count)
{
	json_t *array = json_array();

	for (size_t i = 0; i < count; i++)
		json_array_append_new(array, json_integer((json_int_t)values[i]));
	return array;
}

static json_t *zone_object(unsigned node, enum buddy_zone zone)
{
	return json_pack("{s:i, s:s}", "node", node, "zone", buddy_zone_name(zone));
}

static void view_zone(struct zone_view *view, struct buddy *buddy, unsigned node,
		      enum buddy_zone zone)
{
	view->buddy = buddy;
	view->node = node;
	view->zone = zone;
	buddy_zone_info(buddy, node, zone, &view->info);
	buddy_zone_stats(buddy, node, zone, &view->stats);
}

/* A list with an object for each zone, filled in by describe(). */
static json_t *list_zones(struct buddy *buddy, bool empty_too,
			  void (*describe)(json_t *object, const struct zone_view *view))
{
	json_t *report = json_array();
	struct zone_view view;

	for (unsigned node = 0; node < buddy_nr_nodes(buddy); node++) {
		for (unsigned zone = 0; zone < BUDDY_NR_ZONES; zone++) {
			json_t *object;

			view_zone(&view, buddy, node, zone);
			if (!view.info.present && !empty_too)
				continue;
			object = zone_object(node, zone);
			describe(object, &view);
			json_array_append_new(report, object);
		}
	}
	return report;
}

static void add_node(struct totals *totals, struct buddy *buddy, unsigned node)
{
	struct zone_view view;

	for (unsigned zone = 0; zone < BUDDY_NR_ZONES; zone++) {
		view_zone(&view, buddy, node, zone);
		totals->managed += view.info.managed;
		totals->free += view.info.free;
		totals->cma += view.info.cma;
		totals->free_cma += view.stats.free_cma;
		totals->free_highatomic += view.stats.free_highatomic;
		totals->isolated += view.stats.isolated;
		totals->cached += view.stats.cached;
		totals->guard += view.stats.guard;
		totals->bad += view.stats.bad;
		totals->allocated[zone] += view.stats.counts[BUDDY_COUNT_ALLOCATED];
		for (unsigned i = 0; i < BUDDY_NR_COUNTS; i++)
			totals->counts[i] += view.stats.counts[i];
		if (zone == BUDDY_ZONE_HIGHMEM) {
			totals->high_managed += view.info.managed;
			totals->high_free += view.info.free;
		}
	}
}

static struct totals add_all_nodes(struct buddy *buddy)
{
	struct totals totals = { 0 };

	for (unsigned node = 0; node < buddy_nr_nodes(buddy); node++)
		add_node(&totals, buddy, node);
	return totals;
}

static void describe_blocks(json_t *object, const struct zone_view *view)
{
	json_object_set_new(object, "nr_free", numbers(view->info.nr_free, NR_ORDERS));
}

json_t *report_buddyinfo(struct buddy *buddy)
{
	return list_zones(buddy, false, describe_blocks);
}

/* The same figures, printed another way. */
json_t *report_mem(struct buddy *buddy)
{
	return report_buddyinfo(buddy);
}

static void describe_types(json_t *object, const struct zone_view *view)
{
	json_t *nr_free = json_object(), *pageblocks = json_object();

	for (unsigned type = 0; type < BUDDY_NR_TYPES; type++) {
		json_object_set_new(nr_free, buddy_type_name(type),
				    numbers(view->stats.nr_free[type], NR_ORDERS));
		set_number(pageblocks, buddy_type_name(type), view->stats.nr_pageblocks[type]);
	}
	json_object_set_new(object, "nr_free", nr_free);
	json_object_set_new(object, "pageblocks", pageblocks);
}

json_t *report_pagetypeinfo(struct buddy *buddy)
{
	return list_zones(buddy, false, describe_types);
}

static json_t *list_caches(const struct zone_view *view)
{
	size_t room = buddy_zone_caches(view->buddy, view->node, view->zone, NULL, 0), count = 0;
	struct buddy_cache_info *caches = room ? calloc(room, sizeof(*caches)) : NULL;
	json_t *list = json_array();

	if (caches)
		count = buddy_zone_caches(view->buddy, view->node, view->zone, caches, room);
	/* They come newest first. */
	for (size_t i = count < room ? count : room; i--;)
		json_array_append_new(list, json_pack("{s:i, s:i}", "thread", caches[i].thread,
						      "count", caches[i].nr_frames));
	free(caches);
	return list;
}

static void describe_zone(json_t *object, const struct zone_view *view)
{
	const struct buddy_zone_info *info = &view->info;
	json_t *stats;

	set_number(object, "free", info->free);
	set_number(object, "boost", info->boost);
	set_number(object, "min", info->min + info->boost);
	set_number(object, "low", info->low + info->boost);
	set_number(object, "high", info->high + info->boost);
	set_number(object, "spanned", info->spanned);
	set_number(object, "present", info->present);
	set_number(object, "managed", info->managed);
	set_number(object, "cma", info->cma);
	json_object_set_new(object, "protection", numbers(info->protection, BUDDY_NR_ZONES));
	if (!info->present)
		return;
	stats = json_object();
	set_number(stats, "nr_free_pages", info->free);
	set_number(stats, "nr_zone_write_pending", view->stats.counts[BUDDY_COUNT_DIRTY]);
	set_number(stats, "nr_free_cma", view->stats.free_cma);
	set_numa_counts(stats, view->stats.counts);
	json_object_set_new(object, "stats", stats);
	set_number(object, "batch", view->stats.batch);
	set_number(object, "cache_high", view->stats.cache_high);
	set_number(object, "stats_threshold", view->stats.count_threshold);
	json_object_set_new(object, "caches", list_caches(view));
	set_number(object, "start_pfn", info->start_pfn);
}

json_t *report_zoneinfo(struct buddy *buddy)
{
	return list_zones(buddy, true, describe_zone);
}

static void describe_fragmentation(json_t *object, const struct zone_view *view)
{
	json_t *indices = json_array();

	for (unsigned order = 0; order < NR_ORDERS; order++)
		json_array_append_new(indices,
				      json_integer(buddy_fragmentation_index(&view->info, order)));
	json_object_set_new(object, "index", indices);
}

json_t *report_extfrag(struct buddy *buddy)
{
	return list_zones(buddy, false, describe_fragmentation);
}

json_t *report_numastat(struct buddy *buddy)
{
	json_t *report = json_array();

	for (unsigned node = 0; node < buddy_nr_nodes(buddy); node++) {
		json_t *object = json_pack("{s:i}", "node", node);
		struct totals totals = { 0 };

		add_node(&totals, buddy, node);
		for (size_t i = 0; i < NR_NUMA_NAMES; i++)
			set_number(object, numa_names[i].numastat,
				   totals.counts[numa_names[i].count]);
		json_array_append_new(report, object);
	}
	return report;
}

static json_t *describe_zonelist(struct buddy *buddy, unsigned node)
{
	unsigned order[BUDDY_MAX_NODES], count = buddy_fallback_order(buddy, node, order);
	json_t *fallback = json_array(), *zones = json_array();
	struct buddy_zone_info info;

	for (unsigned i = 0; i < count; i++) {
		json_array_append_new(fallback, json_integer(order[i]));
		for (unsigned zone = BUDDY_NR_ZONES; zone--;) {
			buddy_zone_info(buddy, order[i], zone, &info);
			if (info.managed)
				json_array_append_new(zones, zone_object(order[i], zone));
		}
	}
	return json_pack("{s:i, s:o, s:o}", "node", node, "fallback", fallback, "zones", zones);
}

json_t *report_zonelists(struct buddy *buddy)
{
	json_t *report = json_array();

	for (unsigned node = 0; node < buddy_nr_nodes(buddy); node++)
		json_array_append_new(report, describe_zonelist(buddy, node));
	return report;
}

static void describe_detail(json_t *object, const struct buddy_trace_record *record)
{
	char flags[256];

	switch (record->event) {
	case BUDDY_EVENT_ALLOC:
	case BUDDY_EVENT_FAIL:
		buddy_flags_format(record->detail, flags, sizeof(flags));
		json_object_set_new(object, "flags", json_string(flags));
		break;
	case BUDDY_EVENT_STEAL:
		json_object_set_new(object, "from", json_string(buddy_type_name(record->detail)));
		break;
	case BUDDY_EVENT_RECLAIM:
		set_number(object, "freed", record->detail);
		break;
	case BUDDY_EVENT_COMPACT:
		json_object_set_new(object, "result",
				    json_string(record->detail ? "success" : "failure"));
		break;
	case BUDDY_EVENT_MIGRATE:
		set_number(object, "new_pfn", record->detail);
		break;
	case BUDDY_EVENT_FREE:
		break;
	}
}

static json_t *describe_event(const struct buddy_trace_record *record)
{
	json_t *object = json_object();

	set_number(object, "sequence", record->sequence);
	set_number(object, "time_ns", record->time_ns);
	json_object_set_new(object, "event", json_string(buddy_event_name(record->event)));
	if (record->event != BUDDY_EVENT_RECLAIM && record->event != BUDDY_EVENT_COMPACT &&
	    record->event != BUDDY_EVENT_FAIL)
		set_number(object, "pfn", record->pfn);
	set_number(object, "order", record->order);
	json_object_update_new(object, zone_object(record->node, record->zone));
	describe_detail(object, record);
	return object;
}

json_t *report_trace(struct buddy *buddy)
{
	struct buddy_trace_record records[BUDDY_TRACE_RECORDS];
	size_t count = buddy_trace_read(buddy, records, BUDDY_TRACE_RECORDS);
	json_t *report = json_array();

	for (size_t i = 0; i < count; i++)
		json_array_append_new(report, describe_event(&records[i]));
	return report;
}

json_t *report_vmstat(struct buddy *buddy)
{
	static const char *const pgalloc_names[BUDDY_NR_ZONES] = {
		"pgalloc_dma", "pgalloc_dma32", "pgalloc_normal", "pgalloc_high", "pgalloc_movable",
	};
	struct totals totals = add_all_nodes(buddy);
	json_t *report = json_object();
	const char *name;
	uint64_t value;

	set_number(report, "nr_free_pages", totals.free);
	set_number(report, "nr_free_cma", totals.free_cma);
	set_number(report, "nr_free_highatomic", totals.free_highatomic);
	set_number(report, "nr_free_isolated", totals.isolated);
	set_number(report, "nr_free_pcp", totals.cached);
	set_number(report, "nr_guard", totals.guard);
	set_number(report, "nr_bad", totals.bad);
	set_numa_counts(report, totals.counts);
	set_number(report, "nr_dirty", totals.counts[BUDDY_COUNT_DIRTY]);
	for (unsigned zone = 0; zone < BUDDY_NR_ZONES; zone++)
		set_number(report, pgalloc_names[zone], totals.allocated[zone]);
	set_number(report, "pgfree", totals.counts[BUDDY_COUNT_FREED]);
	for (unsigned i = 0; (name = buddy_counter_at(buddy, i, &value)); i++)
		set_number(report, name, value);
	return report;
}

json_t *report_meminfo(struct buddy *buddy)
{
	struct totals totals = add_all_nodes(buddy);
	json_t *report = json_object();

	set_bytes(report, "MemTotal", totals.managed);
	set_bytes(report, "MemFree", totals.free);
	set_bytes(report, "MemAvailable",
		  buddy_spare_frames(buddy, UINT64_MAX, BUDDY_ZONE_MOVABLE, BUDDY_MARK_HIGH));
	if (totals.high_managed) {
		set_bytes(report, "HighTotal", totals.high_managed);
		set_bytes(report, "HighFree", totals.high_free);
		set_bytes(report, "LowTotal", totals.managed - totals.high_managed);
		set_bytes(report, "LowFree", totals.free - totals.high_free);
	}
	set_bytes(report, "Dirty", totals.counts[BUDDY_COUNT_DIRTY]);
	set_bytes(report, "CmaTotal", totals.cma);
	set_bytes(report, "CmaFree", totals.free_cma);
	return report;
}
