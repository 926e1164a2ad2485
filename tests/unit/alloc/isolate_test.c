#include "tests/unit/alloc/fixture.h"

TEST(what_is_or_becomes_free_in_an_isolated_pageblock_stays_free)
{
	struct fixture *fixture = fixture_nodes(1, 16384);
	buddy_pfn_t pfn;

	assert_int_equal(ALLOC(fixture, .flags = BUDDY_MOVABLE), 0);
	assert_int_equal(frame(fixture, 1).state, BUDDY_FRAME_CACHED);
	assert_int_equal(buddy_isolate(fixture->buddy, 100, 101), 0);
	release(fixture, 0, 0);
	assert_int_equal(normal_stats(fixture).isolated, PAGEBLOCK);
	assert_int_equal(normal_info(fixture).free, 16384 - PAGEBLOCK);
	assert_int_equal(frame(fixture, 0).order, 9);
	while ((pfn = ALLOC(fixture, .flags = BUDDY_MOVABLE | BUDDY_MEMALLOC)) != FAILED)
		assert_true(pfn >= PAGEBLOCK);
	fixture_finish(fixture);
}

TEST(overlapping_isolation_is_refused_without_a_change)
{
	struct fixture *fixture = fixture_nodes(2, 2048);

	assert_int_equal(buddy_isolate(fixture->buddy, 2048, 2049), 0);
	assert_int_equal(buddy_isolate(fixture->buddy, 0, 4096), -EBUSY);
	assert_int_equal(buddy_isolate_node(fixture->buddy, 1), -EBUSY);
	assert_int_equal(normal_stats(fixture).isolated, 0);
	buddy_unisolate(fixture->buddy, 0, 4096);
	assert_int_equal(zone_info(fixture, 1, BUDDY_ZONE_NORMAL).nr_free[10], 2);
	fixture_finish(fixture);
}

TEST(a_cma_range_is_claimed_by_isolating_and_taking)
{
	struct fixture *fixture = FIXTURE(.memory = { { 0, 2048, 0 } }, .config.cma_frames = 1024);

	take(fixture, 1030, 0, BUDDY_MOVABLE);
	assert_int_equal(buddy_isolate(fixture->buddy, 1024, 2048), 0);
	assert_int_equal(normal_stats(fixture).free_cma, 0);
	release(fixture, 1030, 0);
	take(fixture, 1024, 10, 0);
	buddy_unisolate(fixture->buddy, 1024, 2048);
	release(fixture, 1024, 10);
	assert_int_equal(normal_stats(fixture).nr_free[BUDDY_TYPE_CMA][10], 1);
	fixture_finish(fixture);
}

TEST(isolation_releases_guards)
{
	struct fixture *fixture = fixture_nodes(1, 2048);

	set(fixture, "debug_guardpage_minorder", "3");
	assert_int_equal(ALLOC(fixture, .order = 1), 0);
	assert_int_equal(frame(fixture, 4).state, BUDDY_FRAME_GUARD);
	assert_int_equal(buddy_isolate(fixture->buddy, 4, 8), 0);
	take(fixture, 4, 2, 0);
	fixture_finish(fixture);
}

TEST(a_node_goes_offline_only_when_isolated_and_empty_and_comes_back)
{
	struct fixture *fixture = FIXTURE(.memory = { { 0, 4000, 0 }, { 4000, 8192, 1 } });
	struct buddy_zone_info before = zone_info(fixture, 1, BUDDY_ZONE_NORMAL), after;
	uint64_t min = normal_info(fixture).min;

	assert_int_equal(buddy_offline_node(fixture->buddy, 1), -EBUSY);
	take(fixture, 4000, 0, 0);
	assert_int_equal(buddy_isolate_node(fixture->buddy, 1), 0);
	assert_int_equal(frame(fixture, 3999).pageblock_type, BUDDY_TYPE_MOVABLE);
	assert_int_equal(buddy_offline_node(fixture->buddy, 1), -EBUSY);
	release(fixture, 4000, 0);
	assert_int_equal(buddy_offline_node(fixture->buddy, 1), 0);

	buddy_unisolate(fixture->buddy, 0, 8192);
	assert_int_equal(frame(fixture, 5000).state, BUDDY_FRAME_OFFLINE);
	assert_int_equal(zone_info(fixture, 1, BUDDY_ZONE_NORMAL).managed, 0);
	assert_true(normal_info(fixture).min > min);
	assert_int_equal(NODE_FOR(.node = 1), 0);

	buddy_online_node(fixture->buddy, 1);
	after = zone_info(fixture, 1, BUDDY_ZONE_NORMAL);
	assert_memory_equal(&before, &after, sizeof(before));
	assert_int_equal(NODE_FOR(.node = 1), 1);
	fixture_finish(fixture);
}
