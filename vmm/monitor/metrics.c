/* Prometheus's text format. The only label that a user chose is a name, which needs no escaping. */
#include "vmm/monitor/map.h"

struct gauge {
	const char *name, *key, *help;
};

static void begin_family(FILE *out, const char *name, const char *type, const char *help)
{
	fprintf(out, "# HELP buddyvm_%s %s\n# TYPE buddyvm_%s %s\n", name, help, name, type);
}

/* Takes over the report. */
static void print_gauges(FILE *out, const struct gauge *gauges, size_t count, json_t *report)
{
	for (const struct gauge *gauge = gauges; gauge < gauges + count; gauge++) {
		begin_family(out, gauge->name, "gauge", gauge->help);
		fprintf(out, "buddyvm_%s %lu\n", gauge->name, get_number(report, gauge->key));
	}
	json_decref(report);
}

static void print_totals(FILE *out, struct pool *pool)
{
	static const struct gauge gauges[] = {
		{ "pool_managed_bytes", "MemTotal",
		  "The budget: frames that the allocator manages." },
		{ "pool_free_bytes", "MemFree", "Frames on the free lists." },
		{ "pool_committed_bytes", "Committed_AS", "The sum of the guests' sizes." },
		{ "pool_held_bytes", "Held", "Frames held from the monitor." },
		{ "swap_size_bytes", "SwapTotal", "The size of the swap file." },
		{ "swap_free_bytes", "SwapFree", "Room left in the swap file." },
		{ "process_resident_bytes", "ProcessRss",
		  "The process's RSS, as the host counts it." },
	};

	print_gauges(out, gauges, ARRAY_SIZE(gauges), gather_meminfo(pool));
}

static void print_store(FILE *out, struct pool *pool)
{
	static const struct gauge gauges[] = {
		{ "store_stored_bytes", "stored", "Guests' pages that are in the store." },
		{ "store_used_bytes", "used", "The frames that it takes." },
		{ "store_saved_by_sharing_bytes", "saved_by_sharing",
		  "Pages that are equal to another." },
		{ "store_saved_by_compression_bytes", "saved_by_compression",
		  "What the rest have shrunk by." },
	};

	print_gauges(out, gauges, ARRAY_SIZE(gauges), gather_store(pool));
}

static void print_zones(FILE *out, struct pool *pool)
{
	static const struct gauge gauges[] = {
		{ "zone_managed_bytes", "managed", "The frames of a zone." },
		{ "zone_free_bytes", "free", "Those that are free." },
		{ "zone_min_bytes", "min", "Its min watermark." },
		{ "zone_low_bytes", "low", "Its low watermark." },
		{ "zone_high_bytes", "high", "Its high watermark." },
	};
	json_t *zones = gather_zones(pool);

	for (const struct gauge *gauge = gauges; gauge < gauges + ARRAY_SIZE(gauges); gauge++) {
		begin_family(out, gauge->name, "gauge", gauge->help);
		for_each_item(zone, zones)
			fprintf(out, "buddyvm_%s{node=\"%lu\",zone=\"%s\"} %lu\n", gauge->name,
				get_number(zone, "node"), get_text(zone, "zone"),
				get_number(zone, gauge->key));
	}
	json_decref(zones);
}

static void print_guests(FILE *out, struct vmm *vmm)
{
	static const struct gauge gauges[] = {
		{ "guest_memory_bytes", "memory", "The size of a guest." },
		{ "guest_resident_bytes", "resident", "The frames that it has." },
		{ "guest_huge_bytes", "huge", "Those that are huge pages." },
		{ "guest_ballooned_bytes", "ballooned", "What is in its balloon." },
		{ "guest_swapped_bytes", "swapped", "What it has in the swap file." },
		{ "guest_stored_bytes", "stored", "What it has in the store." },
	};
	json_t *guests = gather_guests(vmm);

	for (const struct gauge *gauge = gauges; gauge < gauges + ARRAY_SIZE(gauges); gauge++) {
		begin_family(out, gauge->name, "gauge", gauge->help);
		for_each_item(guest, guests)
			fprintf(out, "buddyvm_%s{guest=\"%s\"} %lu\n", gauge->name,
				get_text(guest, "name"), get_number(guest, gauge->key));
	}
	begin_family(out, "guest_running", "gauge", "1 unless the guest is paused.");
	for_each_item(guest, guests)
		fprintf(out, "buddyvm_guest_running{guest=\"%s\"} %d\n", get_text(guest, "name"),
			!strcmp(get_text(guest, "state"), "running"));
	json_decref(guests);
}

static void print_events(FILE *out, struct pool *pool)
{
	json_t *vmstat = gather_vmstat(pool), *value;
	const char *name;

	begin_family(out, "events_total", "counter", "The counters of info vmstat.");
	json_object_foreach(vmstat, name, value)
		if (strncmp(name, "nr_", strlen("nr_")) != 0)
			fprintf(out, "buddyvm_events_total{event=\"%s\"} %lld\n", name,
				json_integer_value(value));
	json_decref(vmstat);
}

static int run_metrics(struct call *call)
{
	char *text;
	size_t size;
	FILE *out = must(open_memstream(&text, &size));

	print_totals(out, call->pool);
	print_store(out, call->pool);
	print_zones(out, call->pool);
	print_guests(out, call->vmm);
	print_events(out, call->pool);
	fclose(out);
	call->result = json_string(text);
	free(text);
	return 0;
}

static void print_text(FILE *out, json_t *text)
{
	fputs(json_is_string(text) ? json_string_value(text) : "", out);
}

const struct command metrics_commands[] = {
	{
		.words = "info metrics",
		.qmp = "query-metrics",
		.help = "the pool and its guests, for Prometheus",
		.run = run_metrics,
		.print = print_text,
	},
	{ 0 },
};
