/* The store: what it holds and saves, and filling it by hand. */
#include "vmm/monitor/command.h"

json_t *gather_store(struct pool *pool)
{
	struct pool_totals totals = pool_totals(pool);
	json_t *report = json_pack("{s:b, s:b}", "compress", pool_has_store(pool), "dedup",
				   totals.has_dedup);

	set_number(report, "pages", totals.stored);
	set_number(report, "frames", totals.store_frames);
	set_pages(report, "stored", totals.stored);
	set_pages(report, "unique", totals.stored_unique);
	set_number(report, "compressed", totals.store_bytes);
	set_pages(report, "used", totals.store_frames);
	set_pages(report, "saved_by_sharing", totals.stored - totals.stored_unique);
	set_pages(report, "saved_by_compression",
		  excess(totals.stored_unique, totals.store_frames));
	set_number(report, "faults", pool_counter(pool, COUNT_zswpfault));
	return report;
}

static int run_store(struct call *call)
{
	call->result = gather_store(call->pool);
	return 0;
}

static void print_store(FILE *out, json_t *store)
{
	if (!json_is_true(json_object_get(store, "compress"))) {
		fputs("This pool has no store; --compress or --dedup gives it one.\n", out);
		return;
	}
	fprintf(out, "Pages held:           %10s  %lu pages\n", GET_SIZE(store, "stored"),
		get_number(store, "pages"));
	fprintf(out, "Saved by sharing:     %10s%s\n", GET_SIZE(store, "saved_by_sharing"),
		json_is_true(json_object_get(store, "dedup")) ? "" : "  without --dedup");
	fprintf(out, "Saved by compression: %10s\n", GET_SIZE(store, "saved_by_compression"));
	fprintf(out, "Frames used:          %10s  %lu frames\n", GET_SIZE(store, "used"),
		get_number(store, "frames"));
	fprintf(out, "Faults served:        %10lu\n", get_number(store, "faults"));
}

static int run_reclaim(struct call *call)
{
	uint64_t nr_pages;
	int ret =
		idle_store_guest(call->vm->guest, &nr_pages, call->session->progress, &call->error);

	if (ret)
		return ret;
	call->result = json_object();
	set_pages(call->result, "reclaimed", nr_pages);
	set_pages(call->result, "resident", guest_stat(call->vm->guest, STAT_RESIDENT));
	set_pages(call->result, "stored", guest_stat(call->vm->guest, STAT_STORED));
	return 0;
}

static void print_reclaim(FILE *out, json_t *result)
{
	fprintf(out, "reclaimed %s; it has %s stored and %s resident\n",
		GET_SIZE(result, "reclaimed"), GET_SIZE(result, "stored"),
		GET_SIZE(result, "resident"));
}

const struct command store_commands[] = {
	{
		.words = "info store",
		.qmp = "query-store",
		.help = "what the store holds, and what compression and sharing save",
		.run = run_store,
		.print = print_store,
	},
	{
		.words = "reclaim",
		.qmp = "reclaim",
		.help = "store all of a guest's memory that can be stored, now",
		.params = { { GUEST_PARAM } },
		.run = run_reclaim,
		.print = print_reclaim,
	},
	{ 0 },
};
