/* Looking at guests, their memory, and single frames. */
#include <ctype.h>

#include "vmm/monitor/command.h"

#define XP_DEFAULT_BYTES 64
#define XP_MAX_BYTES (64 * KIB)
#define XP_ROW_BYTES 16

static json_t *describe_guest(struct vm *vm)
{
	struct guest *guest = vm->guest;
	json_t *entry = json_pack("{s:s, s:s}", "name", vm_name(vm), "state",
				  vm_is_running(vm) ? "running" : "paused");
	json_t *by_node = json_array();

	if (vm->paused_for_memory)
		json_object_set_new(entry, "reason", json_string("out of memory"));
	set_pages(entry, "memory", guest_config(guest)->nr_pages);
	set_pages(entry, "resident", guest_stat(guest, STAT_RESIDENT));
	set_pages(entry, "huge", guest_stat(guest, STAT_HUGE));
	set_pages(entry, "ballooned", guest_stat(guest, STAT_BALLOONED));
	set_pages(entry, "swapped", guest_stat(guest, STAT_SWAPPED));
	if (pool_has_store(guest_pool(guest)))
		set_pages(entry, "stored", guest_stat(guest, STAT_STORED));
	if (vm->config.from)
		set_pages(entry, "saved", guest_stat(guest, STAT_SAVED));
	for (unsigned node = 0; node < buddy_nr_nodes(pool_buddy(guest_pool(guest))); node++)
		json_array_append_new(by_node,
				      json_integer(bytes_of(guest_resident_on(guest, BIT(node)))));
	json_object_set_new(entry, "resident_by_node", by_node);
	return entry;
}

json_t *gather_guests(struct vmm *vmm)
{
	struct vm *vms[POOL_MAX_GUESTS];
	unsigned count = vmm_list(vmm, vms);
	json_t *list = json_array();

	for (unsigned i = 0; i < count; i++) {
		json_array_append_new(list, describe_guest(vms[i]));
		vm_put(vms[i]);
	}
	return list;
}

static int run_guests(struct call *call)
{
	call->result = gather_guests(call->vmm);
	return 0;
}

/* A pool without a store has no such column. */
static void print_stored(FILE *out, const json_t *row, const char *text)
{
	if (json_object_get(row, "stored"))
		fprintf(out, " %10s", text);
}

static void print_guests(FILE *out, json_t *list)
{
	int width = (int)strlen("NAME");

	for_each_item(guest, list)
		width = MAX(width, (int)strlen(get_text(guest, "name")));
	fprintf(out, "%-*s  %-7s %10s %10s %10s %10s %10s", width, "NAME", "STATE", "MEMORY",
		"RESIDENT", "HUGE", "BALLOONED", "SWAPPED");
	print_stored(out, json_array_get(list, 0), "STORED");
	fputs("  BY NODE\n", out);
	for_each_item(guest, list) {
		fprintf(out, "%-*s  %-7s %10s %10s %10s %10s %10s", width, get_text(guest, "name"),
			get_text(guest, "state"), GET_SIZE(guest, "memory"),
			GET_SIZE(guest, "resident"), GET_SIZE(guest, "huge"),
			GET_SIZE(guest, "ballooned"), GET_SIZE(guest, "swapped"));
		print_stored(out, guest, GET_SIZE(guest, "stored"));
		for_each_item(bytes, json_object_get(guest, "resident_by_node"))
			if (json_integer_value(bytes))
				fprintf(out, "  %zu: %s", index_bytes,
					SIZE_TEXT(json_integer_value(bytes)));
		fputs(*get_text(guest, "reason") ? "  (out of memory)\n" : "\n", out);
	}
}

static json_t *describe_range(struct guest *guest, unsigned node, enum buddy_zone zone,
			      uint64_t start, uint64_t end)
{
	json_t *entry = json_pack("{s:i, s:s}", "node", node, "zone", buddy_zone_name(zone));
	json_t *frames = json_array();
	struct pagemap_totals totals;

	pagemap_count(guest, guest_page_of(guest, guest_span(guest, start, 1)),
		      (end - start) / PAGE_BYTES, &totals);
	set_number(entry, "start", start);
	set_number(entry, "size", end - start);
	set_pages(entry, "resident", totals.resident);
	set_pages(entry, "huge", totals.huge);
	set_pages(entry, "ballooned", totals.ballooned);
	set_pages(entry, "swapped", totals.swapped);
	if (pool_has_store(guest_pool(guest)))
		set_pages(entry, "stored", totals.stored);
	for (unsigned n = 0; n < buddy_nr_nodes(pool_buddy(guest_pool(guest))); n++)
		for (unsigned z = 0; z < BUDDY_NR_ZONES; z++)
			if (totals.resident_in[n][z])
				json_array_append_new(
					frames, json_pack("{s:i, s:s, s:I}", "node", n, "zone",
							  buddy_zone_name(z), "size",
							  bytes_of(totals.resident_in[n][z])));
	json_object_set_new(entry, "frames", frames);
	return entry;
}

/* Cuts an extent where Linux would end its zones. */
static void add_ranges(json_t *ranges, struct vm *vm, unsigned node, struct guest_extent extent)
{
	/* For a 64-bit kernel, and for a 32-bit one, whose Normal ends a little below 896 MiB. */
	static const uint64_t ends[2][BUDDY_ZONE_MOVABLE] = {
		{ 16 * MIB, 4 * GIB, UINT64_MAX, 0 },
		{ 16 * MIB, 0, 896 * MIB, UINT64_MAX },
	};
	uint64_t start = extent.address;

	for (unsigned zone = 0; zone < BUDDY_ZONE_MOVABLE; zone++) {
		uint64_t end = MIN(ends[vm->is_32_bit][zone], extent.address + extent.size_bytes);

		if (start < end)
			json_array_append_new(ranges,
					      describe_range(vm->guest, node, zone, start, end));
		start = MAX(start, end);
	}
}

static json_t *describe_guest_node(const struct vm *vm, unsigned index)
{
	const struct guest_node *node = &guest_config(vm->guest)->nodes[index];
	uint64_t cpus = 0;

	for (unsigned cpu = 0; cpu < vm->config.nr_cpus; cpu++)
		if (vm->config.cpu_node[cpu] == index)
			cpus |= BIT(cpu);
	return json_pack("{s:i, s:I, s:s, s:i}", "node", index, "size", bytes_of(node->nr_pages),
			 "cpus", LIST_TEXT(cpus), "pool_node", node->pool_node);
}

static int run_guest(struct call *call)
{
	struct guest *guest = call->vm->guest;
	const struct guest_config *config = guest_config(guest);
	json_t *nodes = json_array(), *ranges = json_array();
	struct guest_extent extents[2];

	for (unsigned node = 0; node < config->nr_nodes; node++)
		json_array_append_new(nodes, describe_guest_node(call->vm, node));
	/* Without guest nodes, all of its memory counts as node 0. */
	for (unsigned node = 0; node < MAX(config->nr_nodes, 1); node++)
		for (unsigned i = 0; i < guest_node_extents(guest, node, extents); i++)
			add_ranges(ranges, call->vm, node, extents[i]);
	call->result = describe_guest(call->vm);
	json_object_update_new(
		call->result,
		json_pack("{s:i, s:s, s:s, s:i, s:b, s:o, s:o}", "cpus", call->vm->config.nr_cpus,
			  "policy", policy_format(guest_policy(guest)).text, "allowed_nodes",
			  LIST_TEXT(guest_allowed_nodes(guest)), "shares", config->shares, "pinned",
			  config->pin, "nodes", nodes, "ranges", ranges));
	set_pages(call->result, "min_memory", config->min_pages);
	return 0;
}

static void print_guest(FILE *out, json_t *guest)
{
	fprintf(out, "%s: %s, %lu vCPU, %s%s; policy %s on node %s; shares %lu, minimum %s\n",
		get_text(guest, "name"), get_text(guest, "state"), get_number(guest, "cpus"),
		GET_SIZE(guest, "memory"),
		json_is_true(json_object_get(guest, "pinned")) ? " pinned" : "",
		get_text(guest, "policy"), get_text(guest, "allowed_nodes"),
		get_number(guest, "shares"), GET_SIZE(guest, "min_memory"));
	for_each_item(node, json_object_get(guest, "nodes"))
		fprintf(out, "guest node %lu: %s, CPUs %s, on pool node %lu\n",
			get_number(node, "node"), GET_SIZE(node, "size"), get_text(node, "cpus"),
			get_number(node, "pool_node"));
	fprintf(out, "NODE ZONE    %12s %10s %10s %10s %10s %10s", "START", "SIZE", "RESIDENT",
		"HUGE", "BALLOONED", "SWAPPED");
	print_stored(out, guest, "STORED");
	fputs("  FRAMES FROM\n", out);
	for_each_item(range, json_object_get(guest, "ranges")) {
		fprintf(out, "%4lu %-7s %#12lx %10s %10s %10s %10s %10s", get_number(range, "node"),
			get_text(range, "zone"), get_number(range, "start"),
			GET_SIZE(range, "size"), GET_SIZE(range, "resident"),
			GET_SIZE(range, "huge"), GET_SIZE(range, "ballooned"),
			GET_SIZE(range, "swapped"));
		print_stored(out, range, GET_SIZE(range, "stored"));
		for_each_item(frames, json_object_get(range, "frames"))
			fprintf(out, "%s node %lu %s %s", index_frames ? "," : " ",
				get_number(frames, "node"), get_text(frames, "zone"),
				GET_SIZE(frames, "size"));
		fputc('\n', out);
	}
}

static int run_frame(struct call *call)
{
	buddy_pfn_t pfn = get_number(call->args, "pfn");
	struct buddy_frame_info info;
	char flags[128];

	if (pfn >= pool_end_pfn(call->pool))
		return fail(&call->error, ERANGE, "there is no frame %#lx; the pool ends at %#lx",
			    pfn, pool_end_pfn(call->pool));
	buddy_frame_info(pool_buddy(call->pool), pfn, &info);
	call->result = json_pack("{s:I, s:s}", "pfn", (json_int_t)pfn, "state",
				 buddy_state_name(info.state));
	if (info.state == BUDDY_FRAME_HOLE)
		return 0;
	json_object_update_new(call->result,
			       json_pack("{s:i, s:s, s:s, s:I, s:i}", "node", info.node, "zone",
					 buddy_zone_name(info.zone), "pageblock",
					 buddy_type_name(info.pageblock_type), "head",
					 (json_int_t)info.head, "order", info.order));
	if (info.state != BUDDY_FRAME_ALLOCATED)
		return 0;
	buddy_flags_format(info.flags, flags, sizeof(flags));
	json_object_update_new(call->result,
			       json_pack("{s:i, s:s, s:s}", "refs", info.refs, "flags",
					 info.flags ? flags : "none", "owner",
					 pool_describe_owner(call->pool, info.owner).text));
	if (owner_kind(info.owner) >= OWNER_GUEST)
		set_number(
			call->result, "address",
			guest_page_address(guest_page(owner_index(info.owner) + pfn - info.head)));
	return 0;
}

static int run_translate(struct call *call)
{
	uint64_t address = get_number(call->args, "address");
	struct guest *guest = call->vm->guest;
	void *pointer = guest_span(guest, address, 1);
	struct buddy_frame_info info;

	if (!pointer)
		return fail(&call->error, EFAULT,
			    "%s has no RAM at %#lx; 'info guest' shows where it has",
			    vm_name(call->vm), address);

	struct pagemap_entry page = pagemap_entry(guest, guest_page_of(guest, pointer));
	const char *state = page.resident ? "resident" : (page.swapped ? "swapped" : "untouched");

	if (page.stored || page.saved)
		state = page.stored ? "stored" : "saved";
	call->result = json_pack("{s:I, s:s}", "address", (json_int_t)address, "state",
				 page.ballooned ? "ballooned" : state);
	if (!page.resident)
		return 0;
	buddy_frame_info(pool_buddy(call->pool), page.pfn, &info);
	json_object_update_new(call->result,
			       json_pack("{s:I, s:i, s:s, s:i}", "pfn", (json_int_t)page.pfn,
					 "node", info.node, "zone", buddy_zone_name(info.zone),
					 "order", page.order));
	return 0;
}

/* One line of key=value. */
static void print_fields(FILE *out, json_t *object)
{
	const char *key, *separator = "";
	json_t *value;

	json_object_foreach(object, key, value) {
		bool hex = !strcmp(key, "pfn") || !strcmp(key, "head") || !strcmp(key, "address");

		if (json_is_string(value))
			fprintf(out, "%s%s=%s", separator, key, json_string_value(value));
		else
			fprintf(out, hex ? "%s%s=0x%llx" : "%s%s=%lld", separator, key,
				json_integer_value(value));
		separator = " ";
	}
	fputc('\n', out);
}

static int run_xp(struct call *call)
{
	uint64_t address = get_number(call->args, "address");
	size_t size = json_object_get(call->args, "count") ? get_number(call->args, "count")
							   : XP_DEFAULT_BYTES;
	uint8_t *bytes = zalloc(size + 1);
	char *hex = zalloc(2 * size + 1);
	int ret = guest_read(call->vm->guest, address, bytes, size, &call->error);

	for (size_t i = 0; i < size; i++)
		sprintf(hex + 2 * i, "%02x", bytes[i]);
	if (!ret)
		call->result = json_pack("{s:I, s:s}", "address", (json_int_t)address, "data", hex);
	free(bytes);
	free(hex);
	return ret;
}

static void print_xp(FILE *out, json_t *dump)
{
	const char *hex = get_text(dump, "data");
	size_t size = strlen(hex) / 2;

	for (size_t row = 0; row < size; row += XP_ROW_BYTES) {
		char text[XP_ROW_BYTES + 1] = "";

		fprintf(out, "%016lx:", get_number(dump, "address") + row);
		for (size_t i = row; i < row + XP_ROW_BYTES; i++) {
			char digits[3] = "  ";

			if (i < size) {
				int byte = (int)strtol(memcpy(digits, hex + 2 * i, 2), NULL, 16);

				text[i - row] = (char)(isascii(byte) && isprint(byte) ? byte : '.');
			}
			fprintf(out, " %s", digits);
		}
		fprintf(out, "  %s\n", text);
	}
}

const struct command inspect_commands[] = {
	{
		.words = "info guests",
		.qmp = "query-guests",
		.help = "the guests and their memory",
		.run = run_guests,
		.print = print_guests,
	},
	{
		.words = "info guest",
		.qmp = "query-guest",
		.help = "a guest's memory by its own nodes and zones",
		.params = { { GUEST_PARAM } },
		.run = run_guest,
		.print = print_guest,
	},
	{
		.words = "info frame",
		.qmp = "query-frame",
		.help = "a frame's state and owner",
		.params = { { "pfn", "PFN", .type = PARAM_NUMBER } },
		.run = run_frame,
		.print = print_fields,
	},
	{
		.words = "translate",
		.qmp = "translate",
		.help = "the frame, node and zone behind a guest-physical address",
		.params = { { GUEST_PARAM }, { "address", "ADDR", .type = PARAM_NUMBER } },
		.run = run_translate,
		.print = print_fields,
	},
	{
		.words = "xp",
		.qmp = "xp",
		.help = "COUNT bytes of a guest's memory (64), without backing it",
		.params = { { GUEST_PARAM },
			    { "address", "ADDR", .type = PARAM_NUMBER },
			    { "count", "COUNT", PARAM_NUMBER, .optional = true,
			      .max = XP_MAX_BYTES } },
		.run = run_xp,
		.print = print_xp,
	},
	{ 0 },
};
