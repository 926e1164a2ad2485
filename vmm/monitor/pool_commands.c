/* Driving the allocator and the pool. */
#include <strings.h>

#include "mm/inspect/report.h"
#include "vmm/monitor/monitor.h"

#define MAX_HOLDS_AT_ONCE (1 << 20)

int report_moved(struct call *call, int ret, uint64_t nr_moved)
{
	if (!ret) {
		call->result = json_object();
		set_pages(call->result, "moved", nr_moved);
	}
	return ret;
}

void print_moved(FILE *out, json_t *result)
{
	fprintf(out, "moved %s\n", GET_SIZE(result, "moved"));
}

static int run_compact(struct call *call)
{
	json_t *node = json_object_get(call->args, "node");
	uint64_t nr_moved = 0;
	int ret = pool_compact(call->pool,
			       node ? BIT(json_integer_value(node)) : pool_all_nodes(call->pool),
			       &nr_moved, call->session->progress, &call->error);

	return report_moved(call, ret, nr_moved);
}

static int run_offline(struct call *call)
{
	uint64_t nr_moved = 0;
	int ret = migrate_offline(call->pool, get_number(call->args, "node"), &nr_moved,
				  call->session->progress, &call->error);

	return report_moved(call, ret, nr_moved);
}

static int run_online(struct call *call)
{
	return migrate_online(call->pool, get_number(call->args, "node"), &call->error);
}

static int add_flag(const char *word, unsigned *flags, struct error *error)
{
	struct suggestion suggestion = { .word = word };
	const char *name;
	unsigned bits;

	for (unsigned i = 0; (name = buddy_flag_at(i, &bits)); i++) {
		if (!strcasecmp(name, word)) {
			*flags |= bits;
			return 0;
		}
		suggestion_offer(&suggestion, name);
	}
	if (suggestion.best)
		return fail(error, EINVAL, "unknown flag '%.40s'; did you mean %s?", word,
			    suggestion.best);
	return fail(error, EINVAL, "unknown flag '%.40s'; 'help alloc' lists them", word);
}

static int parse_flags(const char *text, unsigned *flags, struct error *error)
{
	char *copy = must(strdup(text)), *position;
	int ret = 0;

	for (char *word = strtok_r(copy, ", ", &position); word && !ret;
	     word = strtok_r(NULL, ", ", &position))
		ret = add_flag(word, flags, error);
	free(copy);
	return ret;
}

static int build_request(struct call *call, struct buddy_request *request)
{
	const char *flags = get_text(call->args, "flags");
	const char *policy_text = get_text(call->args, "policy");
	const char *mems = get_text(call->args, "mems");
	struct policy policy;
	int ret = policy_parse(*policy_text ? policy_text : "local", &policy, &call->error);

	if (ret)
		return ret;
	*request = (struct buddy_request){ .order = get_number(call->args, "order"),
					   .node = get_number(call->args, "node"),
					   .policy = policy.mode,
					   .nodes = policy.nodes };
	if (*mems)
		ret = parse_list(mems, &request->cpuset, &call->error);
	return ret ? ret : parse_flags(*flags ? flags : "kernel", &request->flags, &call->error);
}

static json_t *describe_hold(struct pool *pool, buddy_pfn_t pfn)
{
	struct buddy_frame_info info;

	buddy_frame_info(pool_buddy(pool), pfn, &info);
	return json_pack("{s:I, s:i, s:s}", "pfn", (json_int_t)pfn, "node", info.node, "zone",
			 buddy_zone_name(info.zone));
}

/* If memory runs out, the blocks that it did get stay held, and are listed. */
static int run_alloc(struct call *call)
{
	uint64_t count = json_object_get(call->args, "count") ? get_number(call->args, "count") : 1;
	struct buddy_request request;
	int ret = build_request(call, &request);
	char context[64];
	buddy_pfn_t pfn;

	if (!ret && !count)
		ret = fail(&call->error, EINVAL, "the count must be at least 1");
	if (ret)
		return ret;
	call->result = json_array();
	for (uint64_t done = 0; !ret && done < count; done++) {
		request.index = call->session->monitor->nr_allocations++;
		if (!progress_step(call->session->progress, done, count))
			ret = fail(&call->error, EINTR, "interrupted");
		else if (!(ret = holds_alloc(call->pool, request, &pfn, &call->error)))
			json_array_append_new(call->result, describe_hold(call->pool, pfn));
	}
	snprintf(context, sizeof(context), "holding %zu of %lu", json_array_size(call->result),
		 count);
	if (ret && json_array_size(call->result))
		error_prefix(&call->error, context);
	return ret;
}

static void print_hold(FILE *out, json_t *hold)
{
	fprintf(out, "pfn=0x%lx node=%lu zone=%s\n", get_number(hold, "pfn"),
		get_number(hold, "node"), get_text(hold, "zone"));
}

static void print_holds(FILE *out, json_t *holds)
{
	for_each_item(hold, holds)
		print_hold(out, hold);
}

static int run_alloc_contig(struct call *call)
{
	uint64_t nr_frames = div_up(get_number(call->args, "size"), PAGE_BYTES);
	buddy_pfn_t start;

	if (!nr_frames)
		return fail(&call->error, EINVAL, "the size must not be 0");

	int ret = holds_alloc_contig(call->pool, nr_frames, &start, call->session->progress,
				     &call->error);

	if (!ret) {
		call->result = describe_hold(call->pool, start);
		set_pages(call->result, "size", nr_frames);
	}
	return ret;
}

static int run_free(struct call *call)
{
	json_t *pfn = json_object_get(call->args, "pfn");
	json_t *order = json_object_get(call->args, "order");
	uint64_t nr_freed = 0;
	int ret = 0;

	if (json_is_string(pfn))
		nr_freed = holds_free_all(call->pool);
	else
		ret = holds_free(call->pool, json_integer_value(pfn),
				 order ? (int)json_integer_value(order) : HOLDS_OWN_ORDER,
				 *get_text(call->args, "cold") ? BUDDY_COLD : 0, &nr_freed,
				 &call->error);
	if (!ret) {
		call->result = json_object();
		set_pages(call->result, "freed", nr_freed);
	}
	return ret;
}

static int run_ref(struct call *call)
{
	return holds_ref(call->pool, get_number(call->args, "pfn"), &call->error);
}

static int run_split(struct call *call)
{
	return holds_split(call->pool, get_number(call->args, "pfn"), &call->error);
}

static int run_drain(struct call *call)
{
	buddy_drain(pool_buddy(call->pool));
	return 0;
}

static int run_check(struct call *call)
{
	return check_pool(call->pool, &call->error);
}

static void print_ok(FILE *out, json_t *result)
{
	(void)result;
	fputs("ok\n", out);
}

static int run_set(struct call *call)
{
	const char *wanted = NULL, *name, *help;

	if (json_object_get(call->args, "value"))
		return tunable_set(call->pool, get_text(call->args, "name"),
				   get_text(call->args, "value"), &call->error);
	if (json_object_get(call->args, "name") &&
	    tunable_find(get_text(call->args, "name"), &wanted, &help, &call->error))
		return -ENOENT;
	call->result = json_object();
	for (unsigned i = 0; (name = tunable_at(i, &help)); i++)
		if (!wanted || name == wanted)
			json_object_set_new(call->result, name,
					    json_string(tunable_get(call->pool, name).text));
	return 0;
}

static void print_settings(FILE *out, json_t *settings)
{
	const char *name;
	json_t *value;

	json_object_foreach(settings, name, value)
		fprintf(out, "%s = %s\n", name, get_text(settings, name));
}

static int run_trace(struct call *call)
{
	const char *action = get_text(call->args, "action");

	if (strcasecmp(action, "show") != 0)
		return tunable_set(call->pool, "trace", strcasecmp(action, "on") ? "0" : "1",
				   &call->error);
	call->result = report_trace(pool_buddy(call->pool));
	return 0;
}

#define KEYWORD .optional = true, .keyword = true

const struct command pool_commands[] = {
	{
		.words = "compact",
		.qmp = "compact",
		.help = "move frames together, so that huge blocks become free",
		.params = { { NODE_PARAM("node", "NODE"), .optional = true } },
		.run = run_compact,
		.print = print_moved,
	},
	{
		.words = "offline",
		.qmp = "offline",
		.help = "empty a node and release its memory to the host",
		.params = { { NODE_PARAM("node", "NODE") } },
		.run = run_offline,
		.print = print_moved,
	},
	{
		.words = "online",
		.qmp = "online",
		.help = "restore it",
		.params = { { NODE_PARAM("node", "NODE") } },
		.run = run_online,
	},
	{
		.words = "alloc",
		.qmp = "alloc",
		.help = "hold blocks, for experiments (flags: kernel)",
		.params = { { "order", "ORDER", PARAM_NUMBER, .max = BUDDY_MAX_ORDER },
			    { "flags", "FLAG,...", PARAM_REST, .optional = true },
			    { NODE_PARAM("node", "N"), KEYWORD },
			    { "count", "N", PARAM_NUMBER, KEYWORD, .max = MAX_HOLDS_AT_ONCE },
			    { "policy", "POLICY", PARAM_WORD, KEYWORD },
			    { "mems", "LIST", PARAM_WORD, KEYWORD } },
		.run = run_alloc,
		.print = print_holds,
		.uses_cache = true,
	},
	{
		.words = "alloc-contig",
		.qmp = "alloc-contig",
		.help = "hold a contiguous range, in the CMA area if there is one",
		.params = { { "size", "SIZE", .type = PARAM_SIZE } },
		.run = run_alloc_contig,
		.print = print_hold,
	},
	{
		.words = "free",
		.qmp = "free",
		.help = "release holds; a wrong order shows how the allocator deals with misuse",
		.params = { { "pfn", "PFN|all", PARAM_NUMBER, .choices = "all" },
			    { "cold", "cold", PARAM_WORD, .optional = true, .choices = "cold" },
			    { "order", "N", PARAM_NUMBER, KEYWORD, .max = BUDDY_MAX_ORDER } },
		.run = run_free,
		.uses_cache = true,
	},
	{
		.words = "ref",
		.qmp = "ref",
		.help = "take another reference to a hold, which pins it",
		.params = { { "pfn", "PFN", .type = PARAM_NUMBER } },
		.run = run_ref,
	},
	{
		.words = "split",
		.qmp = "split",
		.help = "turn a hold into holds of single frames",
		.params = { { "pfn", "PFN", .type = PARAM_NUMBER } },
		.run = run_split,
	},
	{
		.words = "drain",
		.qmp = "drain",
		.help = "empty the per-thread caches",
		.run = run_drain,
	},
	{
		.words = "check",
		.qmp = "check",
		.help = "recount every list and map",
		.run = run_check,
		.print = print_ok,
	},
	{
		.words = "set",
		.qmp = "set",
		.help = "show or change tunables",
		.params = { { "name", "NAME", PARAM_WORD, .optional = true },
			    { "value", "VALUE", PARAM_REST, .optional = true } },
		.run = run_set,
		.print = print_settings,
	},
	{
		.words = "trace",
		.qmp = "trace",
		.help = "record the allocator's events, or show the latest",
		.params = { { "action", "on|off|show", PARAM_WORD, .choices = "on|off|show" } },
		.run = run_trace,
		.print = report_print_trace,
	},
	{ 0 },
};
