#include "mm/alloc/warn.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#define WINDOW_NS (10 * NS_PER_SECOND)
#define WARNINGS_PER_WINDOW 3

static bool within_rate(struct buddy *buddy)
{
	uint64_t now = now_ns();
	bool allowed;

	pthread_mutex_lock(&buddy->warnings.lock);
	if (now >= buddy->warnings.window_end_ns) {
		buddy->warnings.window_end_ns = now + WINDOW_NS;
		buddy->warnings.nr_in_window = 0;
	}
	allowed = buddy->warnings.nr_in_window < WARNINGS_PER_WINDOW;
	buddy->warnings.nr_in_window += allowed;
	pthread_mutex_unlock(&buddy->warnings.lock);
	return allowed;
}

static void summarise_zone(FILE *out, const struct zone *zone)
{
	struct buddy_zone_info info;
	uint64_t total = 0;

	buddy_zone_info(zone->buddy, zone->node, zone->kind, &info);
	fprintf(out, "\nNode %u %s: ", zone->node, buddy_zone_name(zone->kind));
	for (unsigned order = 0; order < NR_ORDERS; order++) {
		fprintf(out, "%" PRIu64 "*%" PRIu64 "kB ", info.nr_free[order],
			order_frames(order) * FRAME_KBYTES);
		total += info.nr_free[order] << order;
	}
	fprintf(out, "= %" PRIu64 "kB", total * FRAME_KBYTES);
}

void buddy_warn_failure(const struct attempt *attempt, bool injected)
{
	struct buddy *buddy = attempt->buddy;
	char flags[256], *text = NULL;
	size_t size;
	FILE *out;

	if (!buddy->ops.warn || !within_rate(buddy))
		return;
	out = open_memstream(&text, &size);
	if (!out)
		return;
	buddy_flags_format(attempt->request->flags, flags, sizeof(flags));
	fprintf(out, "page allocation failure%s: order:%u, mode:%s, node:%u, nodemask:%#" PRIx64,
		injected ? " (injected)" : "", attempt->request->order, flags, attempt->home,
		attempt->nodes);
	for (unsigned i = 0; i < buddy->nr_zones; i++)
		summarise_zone(out, &buddy->zones[i]);
	if (!fclose(out))
		buddy->ops.warn(buddy->context, text);
	free(text);
}

void buddy_warn_bad_frame(struct buddy *buddy, const char *fault, buddy_pfn_t pfn, unsigned order,
			  const struct buddy_frame_info *info)
{
	char text[256];

	if (!buddy->ops.warn)
		return;
	snprintf(text, sizeof(text),
		 "bad frame state: %s: pfn=0x%" PRIx64 " order=%u; found state=%s head=0x%" PRIx64
		 " order=%u refs=%u owner=0x%" PRIx64,
		 fault, pfn, order, buddy_state_name(info->state), info->head, info->order,
		 info->refs, info->owner);
	buddy->ops.warn(buddy->context, text);
}
