/* The pool in the layouts of Linux's files. */
#include "mm/inspect/report.h"
#include "vmm/monitor/command.h"

json_t *gather_meminfo(struct pool *pool)
{
	struct pool_totals totals = pool_totals(pool);
	json_t *report = report_meminfo(pool_buddy(pool));

	set_pages(report, "SwapTotal", totals.swap_total);
	set_pages(report, "SwapFree", totals.swap_total - totals.swap_used);
	set_pages(report, "Zswap", totals.store_frames);
	set_pages(report, "Zswapped", totals.stored);
	set_pages(report, "AnonPages", totals.resident);
	set_pages(report, "AnonHugePages", totals.huge);
	set_pages(report, "Committed_AS", totals.promised);
	set_pages(report, "Balloon", totals.ballooned);
	set_pages(report, "Held", totals.held);
	set_pages(report, "KReclaimable", totals.held_reclaimable);
	set_pages(report, "IdleResident", totals.idle);
	set_number(report, "ProcessRss", host_resident_bytes());
	return report;
}

json_t *gather_vmstat(struct pool *pool)
{
#define COUNTER_NAME(name) #name,
	static const char *const names[] = { POOL_COUNTERS(COUNTER_NAME) };
	json_t *report = report_vmstat(pool_buddy(pool));

	for (unsigned i = 0; i < NR_COUNTERS; i++)
		set_number(report, names[i], pool_counter(pool, i));
	return report;
}

static int run_report(struct call *call)
{
	call->result = call->command->report(pool_buddy(call->pool));
	return 0;
}

static int run_meminfo(struct call *call)
{
	call->result = gather_meminfo(call->pool);
	return 0;
}

static int run_vmstat(struct call *call)
{
	call->result = gather_vmstat(call->pool);
	return 0;
}

#define REPORT(name, text)                                                                         \
	.words = "info " #name, .qmp = "query-" #name, .help = (text), .run = run_report,          \
	.print = report_print_##name, .report = report_##name

const struct command report_commands[] = {
	{ REPORT(buddyinfo, "free blocks of each order, by zone") },
	{ REPORT(pagetypeinfo, "free blocks and pageblocks of each migrate type") },
	{ REPORT(zoneinfo, "each zone's watermarks, protection and caches") },
	{
		.words = "info vmstat",
		.qmp = "query-vmstat",
		.help = "counters of events",
		.run = run_vmstat,
		.print = report_print_vmstat,
	},
	{
		.words = "info meminfo",
		.qmp = "query-meminfo",
		.help = "the pool's totals",
		.run = run_meminfo,
		.print = report_print_meminfo,
	},
	{ REPORT(numastat, "how often each node got the requests that were meant for it") },
	{ REPORT(extfrag,
		 "whether a request would fail for lack of memory (0) or fragmentation (1)") },
	{ REPORT(zonelists, "the order in which each node tries nodes and zones") },
	{ REPORT(mem, "the summary that a failed allocation prints") },
	{ 0 },
};
