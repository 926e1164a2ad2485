/* Printing the reports. The JSON may come from a socket, so what it lacks prints as 0 or "?". */
#include "mm/inspect/report.h"

#include <stdlib.h>
#include <string.h>

#define FRAME_KBYTES (1LL << (BUDDY_FRAME_SHIFT - 10))

static long long number(const json_t *object, const char *key)
{
	return json_integer_value(json_object_get(object, key));
}

static const char *text(const json_t *object, const char *key)
{
	const char *value = json_string_value(json_object_get(object, key));

	return value ? value : "?";
}

static void print_zone_heading(FILE *out, const json_t *zone)
{
	fprintf(out, "Node %lld, zone %8s", number(zone, "node"), text(zone, "zone"));
}

static void print_orders(FILE *out, const json_t *counts)
{
	json_t *count;
	size_t order;

	json_array_foreach(counts, order, count)
		fprintf(out, "%6lld ", json_integer_value(count));
	fputc('\n', out);
}

void report_print_buddyinfo(FILE *out, json_t *report)
{
	json_t *zone;
	size_t i;

	json_array_foreach(report, i, zone) {
		print_zone_heading(out, zone);
		fputc(' ', out);
		print_orders(out, json_object_get(zone, "nr_free"));
	}
}

/* The zones of one node are those from first up to end. */
static void print_node_types(FILE *out, const json_t *report, size_t first, size_t end)
{
	const char *type;
	json_t *value;

	fprintf(out, "Page block order: %d\nPages per block:  %d\n\n", BUDDY_PAGEBLOCK_ORDER,
		1 << BUDDY_PAGEBLOCK_ORDER);
	fprintf(out, "%-43s ", "Free pages count per migrate type at order");
	for (int order = 0; order <= BUDDY_MAX_ORDER; order++)
		fprintf(out, "%6d ", order);
	fputc('\n', out);
	for (size_t i = first; i < end; i++) {
		const json_t *zone = json_array_get(report, i);

		json_object_foreach(json_object_get(zone, "nr_free"), type, value) {
			fprintf(out, "Node %4lld, zone %8s, type %12s ", number(zone, "node"),
				text(zone, "zone"), type);
			print_orders(out, value);
		}
	}
	fprintf(out, "\n%-23s", "Number of blocks type");
	json_object_foreach(json_object_get(json_array_get(report, first), "pageblocks"), type,
			    value)
		fprintf(out, "%12s ", type);
	fputc('\n', out);
	for (size_t i = first; i < end; i++) {
		const json_t *zone = json_array_get(report, i);

		print_zone_heading(out, zone);
		fputc(' ', out);
		json_object_foreach(json_object_get(zone, "pageblocks"), type, value)
			fprintf(out, "%12lld ", json_integer_value(value));
		fputc('\n', out);
	}
}

/* The index after the last zone that is on the same node as the first. */
static size_t node_end(const json_t *report, size_t first)
{
	long long node = number(json_array_get(report, first), "node");
	size_t end = first + 1;

	while (end < json_array_size(report) && number(json_array_get(report, end), "node") == node)
		end++;
	return end;
}

void report_print_pagetypeinfo(FILE *out, json_t *report)
{
	for (size_t first = 0; first < json_array_size(report); first = node_end(report, first))
		print_node_types(out, report, first, node_end(report, first));
}

static void print_zone_sizes(FILE *out, const json_t *zone)
{
	static const char *const keys[] = {
		"boost", "min", "low", "high", "spanned", "present", "managed", "cma",
	};
	json_t *value;
	size_t i;

	fprintf(out, "  pages free     %lld\n", number(zone, "free"));
	for (i = 0; i < sizeof(keys) / sizeof(keys[0]); i++)
		fprintf(out, "        %-8s %lld\n", keys[i], number(zone, keys[i]));
	fputs("        protection: (", out);
	json_array_foreach(json_object_get(zone, "protection"), i, value)
		fprintf(out, "%s%lld", i ? ", " : "", json_integer_value(value));
	fputs(")\n", out);
}

static void print_cache(FILE *out, const json_t *zone, const json_t *cache)
{
	fprintf(out, "    cpu: %lld\n", number(cache, "thread"));
	fprintf(out, "              count: %lld\n", number(cache, "count"));
	fprintf(out, "              high:  %lld\n", number(zone, "cache_high"));
	fprintf(out, "              batch: %lld\n", number(zone, "batch"));
	fprintf(out, "  vm stats threshold: %lld\n", number(zone, "stats_threshold"));
}

static void print_zone_activity(FILE *out, const json_t *zone)
{
	const json_t *caches = json_object_get(zone, "caches");
	const char *key;
	json_t *value;
	size_t i;

	json_object_foreach(json_object_get(zone, "stats"), key, value)
		fprintf(out, "      %-12s %lld\n", key, json_integer_value(value));
	fputs("  pagesets\n", out);
	/* A zone that no thread has used yet still shows its batch and high. */
	if (!json_array_size(caches))
		print_cache(out, zone, NULL);
	json_array_foreach(caches, i, value)
		print_cache(out, zone, value);
	fprintf(out, "  node_unreclaimable:  0\n  start_pfn:           %lld\n",
		number(zone, "start_pfn"));
}

static void print_node_zones(FILE *out, const json_t *report, size_t first, size_t end)
{
	bool node_stats_due = true;
	long long dirty = 0;

	for (size_t i = first; i < end; i++)
		dirty += number(json_object_get(json_array_get(report, i), "stats"),
				"nr_zone_write_pending");
	for (size_t i = first; i < end; i++) {
		const json_t *zone = json_array_get(report, i);
		bool populated = number(zone, "present");

		print_zone_heading(out, zone);
		fputc('\n', out);
		if (populated && node_stats_due) {
			fprintf(out, "  per-node stats\n      %-12s %lld\n", "nr_dirty", dirty);
			node_stats_due = false;
		}
		print_zone_sizes(out, zone);
		if (populated)
			print_zone_activity(out, zone);
	}
}

void report_print_zoneinfo(FILE *out, json_t *report)
{
	for (size_t first = 0; first < json_array_size(report); first = node_end(report, first))
		print_node_zones(out, report, first, node_end(report, first));
}

void report_print_numastat(FILE *out, json_t *report)
{
	const char *key;
	json_t *node, *value;
	char name[32];
	size_t i;

	fprintf(out, "%16s", "");
	json_array_foreach(report, i, node) {
		snprintf(name, sizeof(name), "node%lld", number(node, "node"));
		fprintf(out, "%16s", name);
	}
	fputc('\n', out);
	json_object_foreach(json_array_get(report, 0), key, value) {
		if (!strcmp(key, "node"))
			continue;
		fprintf(out, "%-16s", key);
		json_array_foreach(report, i, node)
			fprintf(out, "%16lld", number(node, key));
		fputc('\n', out);
	}
}

void report_print_extfrag(FILE *out, json_t *report)
{
	json_t *zone, *index;
	size_t i, order;

	json_array_foreach(report, i, zone) {
		print_zone_heading(out, zone);
		fputc(' ', out);
		json_array_foreach(json_object_get(zone, "index"), order, index)
			fprintf(out, "%6.3f ", (double)json_integer_value(index) / 1000);
		fputc('\n', out);
	}
}

void report_print_zonelists(FILE *out, json_t *report)
{
	json_t *node, *value;
	size_t i, k;

	json_array_foreach(report, i, node) {
		fprintf(out, "Fallback order for Node %lld:", number(node, "node"));
		json_array_foreach(json_object_get(node, "fallback"), k, value)
			fprintf(out, " %lld", json_integer_value(value));
		fputs("\n  zones:", out);
		json_array_foreach(json_object_get(node, "zones"), k, value)
			fprintf(out, " %lld:%s", number(value, "node"), text(value, "zone"));
		fputc('\n', out);
	}
}

void report_print_mem(FILE *out, json_t *report)
{
	json_t *zone;
	size_t i;

	json_array_foreach(report, i, zone) {
		const json_t *counts = json_object_get(zone, "nr_free");
		long long total = 0;

		fprintf(out, "Node %lld %s: ", number(zone, "node"), text(zone, "zone"));
		for (int order = 0; order <= BUDDY_MAX_ORDER; order++) {
			long long count = json_integer_value(json_array_get(counts, order));

			fprintf(out, "%lld*%lldkB ", count, FRAME_KBYTES << order);
			total += count * (FRAME_KBYTES << order);
		}
		fprintf(out, "= %lldkB\n", total);
	}
}

static void print_event(FILE *out, json_t *event)
{
	const char *key;
	json_t *value;

	fprintf(out, "%12.6f %-7s", (double)number(event, "time_ns") / 1e9, text(event, "event"));
	json_object_foreach(event, key, value) {
		if (!strcmp(key, "sequence") || !strcmp(key, "time_ns") || !strcmp(key, "event"))
			continue;
		if (json_is_string(value))
			fprintf(out, " %s=%s", key, json_string_value(value));
		else if (strstr(key, "pfn"))
			fprintf(out, " %s=0x%llx", key, json_integer_value(value));
		else
			fprintf(out, " %s=%lld", key, json_integer_value(value));
	}
	fputc('\n', out);
}

void report_print_trace(FILE *out, json_t *report)
{
	json_t *event;
	size_t i;

	json_array_foreach(report, i, event)
		print_event(out, event);
}

void report_print_vmstat(FILE *out, json_t *report)
{
	const char *key;
	json_t *value;

	json_object_foreach(report, key, value)
		fprintf(out, "%s %lld\n", key, json_integer_value(value));
}

void report_print_meminfo(FILE *out, json_t *report)
{
	const char *key;
	json_t *value;

	json_object_foreach(report, key, value) {
		int padding = 15 - (int)strlen(key);

		fprintf(out, "%s:%*s%8lld kB\n", key, padding > 0 ? padding : 0, "",
			json_integer_value(value) / 1024);
	}
}
