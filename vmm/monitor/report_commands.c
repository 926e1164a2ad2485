/* The pool in the layouts of Linux's files. */
#include "mm/arena.h"
#include "mm/host_memory.h"
#include "mm/report.h"
#include "mm/swap_file.h"
#include "vmm/monitor/command.h"

json_t *gather_meminfo(struct pool *pool)
{
	uint64_t swap_slots = pool->swap ? swap_total_slots(pool->swap) : 0;
	uint64_t huge = 0, ballooned = 0;
	json_t *report = report_meminfo(pool->buddy);

	for_each_guest(guest, pool) {
		huge += guest->nr_huge;
		ballooned += guest->nr_ballooned;
	}
	set_pages(report, "SwapTotal", swap_slots);
	set_pages(report, "SwapFree", pool->swap ? swap_slots - swap_used_slots(pool->swap) : 0);
	set_pages(report, "AnonPages", pool->nr_resident);
	set_pages(report, "AnonHugePages", huge);
	set_pages(report, "Committed_AS", pool->nr_promised);
	set_pages(report, "Balloon", ballooned);
	set_pages(report, "Held", pool->holds.nr_frames);
	set_pages(report, "KReclaimable", pool->holds.nr_reclaimable);
	set_pages(report, "IdleResident", arena_idle_frames(pool->arena));
	set_number(report, "ProcessRss", host_resident_bytes());
	return report;
}

json_t *gather_vmstat(struct pool *pool)
{
#define COUNTER_NAME(name) #name,
	static const char *const names[] = { POOL_COUNTERS(COUNTER_NAME) };
	json_t *report = report_vmstat(pool->buddy);

	for (unsigned i = 0; i < NR_COUNTERS; i++)
		set_number(report, names[i], pool->counters[i]);
	return report;
}

static int run_report(struct call *call)
{
	call->result = call->command->report(call->pool->buddy);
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
