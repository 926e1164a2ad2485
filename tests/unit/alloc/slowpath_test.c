#include "tests/unit/alloc/fixture.h"

#define WAITING (BUDDY_KERNEL | BUDDY_MOVABLE)
#define SIXTEEN_RECLAIMS "rrrrrrrrrrrrrrrr"

static struct fixture *exhausted(void)
{
	struct fixture *fixture = fixture_nodes(1, 16384);

	fill(fixture, 0, BUDDY_ZONE_NORMAL, normal_info(fixture).min);
	return fixture;
}

/* Every other frame is free. */
static struct fixture *fragmented(void)
{
	struct fixture *fixture = fixture_nodes(1, 2048);

	for (buddy_pfn_t pfn = 0; pfn < 2048; pfn += 2)
		take(fixture, pfn, 0, BUDDY_MOVABLE);
	return fixture;
}

/* The callbacks that a request makes on its way to failing. */
static const char *calls_before_failure(struct fixture *fixture, unsigned order, unsigned flags)
{
	fixture->calls[0] = '\0';
	assert_int_equal(ALLOC(fixture, .order = order, .flags = flags), FAILED);
	return fixture->calls;
}

TEST(flags_and_order_decide_how_hard_a_request_tries)
{
	struct fixture *fixture = exhausted();

	assert_string_equal(calls_before_failure(fixture, 0, BUDDY_NOWAIT), "w");
	assert_string_equal(calls_before_failure(fixture, 0, BUDDY_NO_KSWAPD | BUDDY_NOFAIL), "");
	assert_string_equal(calls_before_failure(fixture, 0, WAITING | BUDDY_NORETRY), "wr");
	assert_string_equal(calls_before_failure(fixture, 3, WAITING), "w" SIXTEEN_RECLAIMS "o");
	assert_string_equal(calls_before_failure(fixture, 4, WAITING), "wr");
	assert_string_equal(calls_before_failure(fixture, 4, WAITING | BUDDY_REPEAT),
			    "w" SIXTEEN_RECLAIMS);
	assert_int_equal(counter(fixture, "allocstall_normal"), 34);
	assert_int_equal(counter(fixture, "alloc_fail"), 6);
	fixture_finish(fixture);
}

TEST(what_direct_reclaim_frees_is_drained_and_used)
{
	struct fixture *fixture = exhausted();

	fixture->reclaim = reclaim_one;
	assert_int_not_equal(ALLOC(fixture, .flags = WAITING), FAILED);
	assert_string_equal(fixture->calls, "wr");
	assert_int_equal(fixture->short_flags, WAITING);
	assert_int_equal(counter(fixture, "pgsteal_direct"), 1);
	fixture_finish(fixture);
}

TEST(reclaim_repeats_for_as_long_as_it_makes_progress)
{
	struct fixture *fixture = exhausted();

	fixture->reclaim = reclaim_one;
	fill(fixture, 0, BUDDY_ZONE_NORMAL, normal_info(fixture).min - 40);
	assert_int_not_equal(ALLOC(fixture, .flags = WAITING), FAILED);
	assert_int_equal(count_calls(fixture, 'r'), 41);
	assert_int_equal(count_calls(fixture, 'o'), 0);
	fixture_finish(fixture);
}

static uint64_t reclaim_by_allocating(struct fixture *fixture)
{
	assert_int_equal(ALLOC(fixture, .flags = WAITING | BUDDY_NOFAIL | BUDDY_NO_KSWAPD), FAILED);
	return 0;
}

TEST(a_request_from_reclaim_does_not_reclaim)
{
	struct fixture *fixture = exhausted();

	fixture->reclaim = reclaim_by_allocating;
	assert_string_equal(calls_before_failure(fixture, 0, WAITING | BUDDY_NORETRY), "wr");
	fixture_finish(fixture);
}

static bool compact_if_blocking(struct fixture *fixture, bool may_block)
{
	if (may_block)
		release(fixture, 2 * fixture->countdown++, 0);
	return may_block;
}

static bool compact_at_once(struct fixture *fixture, bool may_block)
{
	assert_false(may_block);
	return compact_if_blocking(fixture, true);
}

TEST(compaction_comes_before_reclaim_and_blocks_only_after_it)
{
	struct fixture *fixture = fragmented();

	fixture->compact = compact_at_once;
	assert_int_equal(ALLOC(fixture, .order = 1, .flags = WAITING), 0);
	assert_string_equal(fixture->calls, "wc");
	fixture->compact = compact_if_blocking;
	assert_int_equal(ALLOC(fixture, .order = 1, .flags = WAITING), 2);
	assert_string_equal(fixture->calls, "wcwcrC");
	assert_int_equal(counter(fixture, "compact_stall"), 3);
	assert_int_equal(counter(fixture, "compact_fail"), 1);
	assert_int_equal(counter(fixture, "compact_success"), 2);
	/* The success has ended the deferral that the failure began. */
	assert_int_equal(ALLOC(fixture, .order = 1, .flags = WAITING), 4);
	assert_int_equal(counter(fixture, "compact_deferred"), 0);
	fixture_finish(fixture);
}

TEST(failed_compaction_is_deferred_for_ever_more_requests)
{
	struct fixture *fixture = fragmented();

	for (unsigned skipped = 1; skipped < 256; skipped = 2 * skipped + 1) {
		assert_string_equal(calls_before_failure(fixture, 4, WAITING), "wcrC");
		for (unsigned i = 0; i < skipped && i < 63; i++)
			assert_string_equal(calls_before_failure(fixture, 4, WAITING), "wr");
	}
	fixture_finish(fixture);
}

TEST(deferral_stops_neither_smaller_nor_persistent_requests)
{
	struct fixture *fixture = fragmented();

	calls_before_failure(fixture, 4, WAITING);
	assert_string_equal(calls_before_failure(fixture, 2, WAITING | BUDDY_NORETRY), "wcrC");
	assert_memory_equal(calls_before_failure(fixture, 2, WAITING), "wrrC", 4);
	fixture_finish(fixture);
}

static int kill_something(struct fixture *fixture)
{
	return (int)unfill(fixture, 100);
}

TEST(the_request_starts_over_when_the_handler_frees_memory)
{
	struct fixture *fixture = exhausted();

	fixture->out_of_memory = kill_something;
	assert_int_not_equal(ALLOC(fixture, .flags = WAITING), FAILED);
	assert_string_equal(fixture->calls, "w" SIXTEEN_RECLAIMS "ow");
	fixture_finish(fixture);
}

static int give_up_in_the_end(struct fixture *fixture)
{
	return --fixture->countdown ? 0 : -ECANCELED;
}

TEST(nofail_goes_on_at_any_order_until_the_handler_ends_it)
{
	struct fixture *fixture = exhausted();

	fixture->out_of_memory = give_up_in_the_end;
	for (unsigned order = 0; order <= BUDDY_MAX_ORDER; order++) {
		fixture->countdown = 3;
		calls_before_failure(fixture, order, WAITING | BUDDY_NOFAIL);
		assert_int_equal(count_calls(fixture, 'o'), 3);
	}
	fixture_finish(fixture);
}

TEST(failure_warns_with_a_summary_unless_told_not_to_and_not_every_time)
{
	struct fixture *fixture = fragmented();

	calls_before_failure(fixture, 1, BUDDY_NOWARN);
	assert_int_equal(fixture->nr_warnings, 0);
	calls_before_failure(fixture, 1, BUDDY_ATOMIC);
	assert_string_equal(fixture->warning,
			    "page allocation failure: order:1, mode:atomic, node:0, nodemask:0x1\n"
			    "Node 0 Normal: 1024*4kB 0*8kB 0*16kB 0*32kB 0*64kB 0*128kB 0*256kB "
			    "0*512kB 0*1024kB 0*2048kB 0*4096kB = 4096kB");
	for (unsigned i = 0; i < 100; i++)
		calls_before_failure(fixture, 1, 0);
	assert_in_range(fixture->nr_warnings, 1, 50);
	fixture_finish(fixture);
}
