#include "tests/unit/alloc/fixture.h"

#include <assert.h>
#include <stdio.h>

static void note_call(struct fixture *fixture, char letter, const struct buddy_shortage *shortage)
{
	size_t length = strlen(fixture->calls);

	if (length + 1 < sizeof(fixture->calls)) {
		fixture->calls[length] = letter;
		fixture->calls[length + 1] = '\0';
	}
	if (shortage) {
		fixture->short_nodes = shortage->nodes;
		fixture->short_flags = shortage->request->flags;
	}
}

static void on_wake(void *context, const struct buddy_shortage *shortage)
{
	note_call(context, 'w', shortage);
}

static uint64_t on_reclaim(void *context, const struct buddy_shortage *shortage)
{
	struct fixture *fixture = context;

	note_call(fixture, 'r', shortage);
	return fixture->reclaim ? fixture->reclaim(fixture) : 0;
}

static bool on_compact(void *context, unsigned node, enum buddy_zone zone, unsigned order,
		       bool may_block)
{
	struct fixture *fixture = context;

	assert_true(zone_info(fixture, node, zone).free >= UINT64_C(1) << order);
	note_call(fixture, may_block ? 'C' : 'c', NULL);
	return fixture->compact && fixture->compact(fixture, may_block);
}

static int on_out_of_memory(void *context, const struct buddy_shortage *shortage)
{
	struct fixture *fixture = context;

	note_call(fixture, 'o', shortage);
	return fixture->out_of_memory ? fixture->out_of_memory(fixture) : 0;
}

static void on_zero(void *context, buddy_pfn_t pfn, uint64_t nr_frames)
{
	((struct fixture *)context)->zeroed = (struct span){ pfn, pfn + nr_frames, 0 };
}

static void on_poison(void *context, buddy_pfn_t pfn, uint64_t nr_frames)
{
	((struct fixture *)context)->poisoned = (struct span){ pfn, pfn + nr_frames, 0 };
}

static bool on_poison_intact(void *context, buddy_pfn_t pfn, uint64_t nr_frames)
{
	return ((struct fixture *)context)->scribbled - pfn >= nr_frames;
}

static void on_warn(void *context, const char *text)
{
	struct fixture *fixture = context;

	/* This would deadlock if the allocator held a lock. */
	assert_sound(fixture->buddy);
	fixture->nr_warnings++;
	snprintf(fixture->warning, sizeof(fixture->warning), "%s", text);
}

static const struct buddy_ops recording_ops = {
	.wake = on_wake,
	.reclaim = on_reclaim,
	.compact = on_compact,
	.out_of_memory = on_out_of_memory,
	.zero = on_zero,
	.poison = on_poison,
	.poison_intact = on_poison_intact,
	.warn = on_warn,
};

int create_allocator(const struct layout *layout, const struct buddy_ops *ops, void *context,
		     struct buddy **buddy)
{
	struct buddy_ranges *ranges = buddy_ranges_create();
	struct buddy_config config = layout->config;
	int error;

	for (const struct span *span = layout->memory; span->end; span++) {
		assert_int_equal(buddy_ranges_add(ranges, BYTES(span->start),
						  BYTES(span->end - span->start), span->node),
				 0);
		if (!layout->config.nr_nodes && span->node >= config.nr_nodes)
			config.nr_nodes = span->node + 1;
	}
	for (const struct span *span = layout->reserved; span->end; span++)
		buddy_ranges_reserve(ranges, BYTES(span->start), BYTES(span->end - span->start));
	config.ops = ops;
	config.context = context;
	error = buddy_create(ranges, &config, buddy);
	buddy_ranges_destroy(ranges);
	return error;
}

struct fixture *fixture_create(const struct layout *layout)
{
	struct fixture *fixture = calloc(1, sizeof(*fixture));

	assert(fixture);
	fixture->scribbled = FAILED;
	assert_int_equal(create_allocator(layout, &recording_ops, fixture, &fixture->buddy), 0);
	return fixture;
}

struct fixture *fixture_nodes(unsigned nr_nodes, uint64_t frames_each)
{
	struct layout layout = { 0 };

	for (unsigned node = 0; node < nr_nodes; node++)
		layout.memory[node] =
			(struct span){ node * frames_each, (node + 1) * frames_each, node };
	return fixture_create(&layout);
}

void fixture_finish(struct fixture *fixture)
{
	assert_sound(fixture->buddy);
	buddy_destroy(fixture->buddy);
	free(fixture->held);
	free(fixture);
}

buddy_pfn_t alloc_request(struct fixture *fixture, const struct buddy_request *request)
{
	uint64_t injected = counter(fixture, "alloc_fail_injected");
	buddy_pfn_t pfn;
	int error = buddy_alloc(fixture->buddy, request, &pfn);

	if (error)
		assert_int_equal(error, counter(fixture, "alloc_fail_injected") > injected
						? -EAGAIN
						: -ENOMEM);
	return error ? FAILED : pfn;
}

void take(struct fixture *fixture, buddy_pfn_t pfn, unsigned order, unsigned flags)
{
	struct buddy_request request = { .order = order, .flags = flags };

	assert_int_equal(buddy_take(fixture->buddy, &request, pfn), 0);
}

void release(struct fixture *fixture, buddy_pfn_t pfn, unsigned order)
{
	assert_int_equal(buddy_free(fixture->buddy, pfn, order, 0), 0);
}

void fill(struct fixture *fixture, unsigned node, enum buddy_zone zone, uint64_t nr_left)
{
	struct buddy_request request = { .flags = BUDDY_MOVABLE };
	struct buddy_zone_info info;

	buddy_drain(fixture->buddy);
	info = zone_info(fixture, node, zone);
	fixture->held =
		reallocarray(fixture->held, fixture->nr_held + info.managed, sizeof(buddy_pfn_t));
	assert(fixture->held);
	for (buddy_pfn_t pfn = info.start_pfn; info.free > nr_left; pfn++) {
		if (!buddy_take(fixture->buddy, &request, pfn)) {
			fixture->held[fixture->nr_held++] = pfn;
			info.free--;
		}
	}
}

uint64_t unfill(struct fixture *fixture, uint64_t nr_frames)
{
	uint64_t freed = 0;

	for (; freed < nr_frames && fixture->nr_held; freed++)
		release(fixture, fixture->held[--fixture->nr_held], 0);
	return freed;
}

uint64_t reclaim_one(struct fixture *fixture)
{
	return unfill(fixture, 1);
}

void set(struct fixture *fixture, const char *name, const char *value)
{
	assert_int_equal(buddy_tunable_set(fixture->buddy, name, value), 0);
}

struct buddy_frame_info frame(struct fixture *fixture, buddy_pfn_t pfn)
{
	struct buddy_frame_info info;

	assert_int_not_equal(pfn, FAILED);
	buddy_frame_info(fixture->buddy, pfn, &info);
	return info;
}

struct buddy_zone_info zone_info(struct fixture *fixture, unsigned node, enum buddy_zone zone)
{
	struct buddy_zone_info info;

	buddy_zone_info(fixture->buddy, node, zone, &info);
	return info;
}

struct buddy_zone_stats zone_stats(struct fixture *fixture, unsigned node, enum buddy_zone zone)
{
	struct buddy_zone_stats stats;

	buddy_zone_stats(fixture->buddy, node, zone, &stats);
	return stats;
}

struct buddy_zone_info normal_info(struct fixture *fixture)
{
	return zone_info(fixture, 0, BUDDY_ZONE_NORMAL);
}

struct buddy_zone_stats normal_stats(struct fixture *fixture)
{
	return zone_stats(fixture, 0, BUDDY_ZONE_NORMAL);
}

uint64_t counter(struct fixture *fixture, const char *name)
{
	const char *found;
	uint64_t value;

	for (unsigned i = 0; (found = buddy_counter_at(fixture->buddy, i, &value)); i++)
		if (!strcmp(found, name))
			return value;
	fail_msg("no counter %s", name);
	return 0;
}

unsigned count_calls(const struct fixture *fixture, char letter)
{
	unsigned count = 0;

	for (const char *call = fixture->calls; *call; call++)
		count += *call == letter;
	return count;
}

void assert_sound(struct buddy *buddy)
{
	char message[256];

	if (buddy_check(buddy, message, sizeof(message)))
		fail_msg("%s", message);
}

uint64_t random_below(uint64_t *state, uint64_t limit)
{
	*state = *state * UINT64_C(6364136223846793005) + UINT64_C(1442695040888963407);
	return (*state >> 32) * limit >> 32;
}

static struct CMUnitTest tests[64];
static size_t nr_tests;

void register_test(const char *name, CMUnitTestFunction function)
{
	assert(nr_tests < COUNT(tests));
	tests[nr_tests++] = (struct CMUnitTest){ .name = name, .test_func = function };
}

/* An argument selects tests by a pattern such as "*boost*". */
int main(int argc, char **argv)
{
	if (argc > 1)
		cmocka_set_test_filter(argv[1]);
	return !nr_tests || _cmocka_run_group_tests("alloc", tests, nr_tests, NULL, NULL);
}
