#include "tests/unit/alloc/fixture.h"

static uint64_t reclaim_some(struct fixture *fixture)
{
	return unfill(fixture, 100);
}

TEST(a_remote_zone_above_low_comes_before_a_local_one_below_it)
{
	struct fixture *fixture = fixture_nodes(2, 16384);

	fill(fixture, 0, BUDDY_ZONE_NORMAL, normal_info(fixture).low);
	assert_int_equal(NODE_FOR(.flags = BUDDY_KERNEL), 1);
	assert_string_equal(fixture->calls, "");
	/* The zone is now remembered as full, which is not so for this request. */
	assert_int_equal(NODE_FOR(.flags = BUDDY_ATOMIC | BUDDY_MOVABLE), 0);
	fixture_finish(fixture);
}

TEST(a_full_zone_is_used_again_once_it_has_room)
{
	struct fixture *fixture = fixture_nodes(3, 16384);
	uint64_t low = normal_info(fixture).low;

	fill(fixture, 0, BUDDY_ZONE_NORMAL, low);
	fill(fixture, 1, BUDDY_ZONE_NORMAL, low);
	assert_int_equal(NODE_FOR(.flags = BUDDY_MOVABLE), 2);
	unfill(fixture, 1);
	buddy_drain(fixture->buddy);
	assert_int_equal(NODE_FOR(.flags = BUDDY_MOVABLE), 1);
	set(fixture, "min_free_kbytes", "128");
	assert_int_equal(NODE_FOR(.flags = BUDDY_MOVABLE), 0);
	fixture_finish(fixture);
}

TEST(the_last_of_64_nodes_is_reached)
{
	struct fixture *fixture = fixture_nodes(BUDDY_MAX_NODES, 256);

	for (unsigned node = 0; node < BUDDY_MAX_NODES - 1; node++)
		fill(fixture, node, BUDDY_ZONE_NORMAL, 0);
	assert_int_equal(NODE_FOR(.order = 0), 63);
	assert_int_equal(NODE_FOR(.order = 0), 63);
	fixture_finish(fixture);
}

TEST(zone_reclaim_frees_local_frames_before_going_remote)
{
	struct fixture *fixture = fixture_nodes(2, 16384);

	fixture->reclaim = reclaim_some;
	fill(fixture, 0, BUDDY_ZONE_NORMAL, normal_info(fixture).low);
	assert_int_equal(NODE_FOR(.flags = BUDDY_KERNEL | BUDDY_MOVABLE), 1);
	set(fixture, "zone_reclaim_mode", "5");
	assert_int_equal(NODE_FOR(.flags = BUDDY_NOWAIT | BUDDY_MOVABLE), 1);
	assert_int_equal(NODE_FOR(.flags = BUDDY_KERNEL | BUDDY_MOVABLE), 0);
	assert_string_equal(fixture->calls, "r");
	assert_int_equal(fixture->short_nodes, NODE(0));
	assert_int_equal(fixture->short_flags, BUDDY_NOFS | BUDDY_MOVABLE);
	assert_int_equal(counter(fixture, "zone_reclaim_success"), 1);
	fixture_finish(fixture);
}

TEST(zone_reclaim_leaves_distant_zones_alone)
{
	struct fixture *fixture =
		FIXTURE(.memory = { { 0, 4096, 0 }, { 4096, 8192, 1 }, { 8192, 12288, 2 } },
			.config.distance = { { 10, 31, 40 } });

	set(fixture, "zone_reclaim_mode", "1");
	fill(fixture, 0, BUDDY_ZONE_NORMAL, 0);
	fill(fixture, 1, BUDDY_ZONE_NORMAL, 0);
	assert_int_equal(NODE_FOR(.flags = BUDDY_KERNEL), 2);
	assert_string_equal(fixture->calls, "r");
	assert_int_equal(counter(fixture, "zone_reclaim_failed"), 1);
	fixture_finish(fixture);
}

static unsigned count_in_dma32(struct fixture *fixture, unsigned nr_requests)
{
	unsigned count = 0;

	while (nr_requests--)
		count += ZONE_FOR(.order = 0) == BUDDY_ZONE_DMA32;
	return count;
}

TEST(fairness_spreads_over_zones_by_their_size)
{
	struct fixture *fixture = FIXTURE(.memory = { { 0, 65536, 0 } }, .config.dma32_end = 16384);

	assert_int_equal(count_in_dma32(fixture, 4000), 0);
	set(fixture, "zone_fairness", "1");
	assert_in_range(count_in_dma32(fixture, 4000), 999, 1001);
	fixture_finish(fixture);
}

TEST(write_skips_a_dirty_node_in_the_fast_path_only)
{
	struct fixture *fixture = fixture_nodes(2, 4096);

	/* 20% of a node is 819 frames. */
	assert_int_equal(NODE_FOR(.order = 9, .flags = BUDDY_WRITE), 0);
	assert_int_equal(NODE_FOR(.order = 9, .flags = BUDDY_WRITE), 0);
	assert_int_equal(normal_stats(fixture).counts[BUDDY_COUNT_DIRTY], 1024);
	assert_int_equal(NODE_FOR(.order = 10, .flags = BUDDY_WRITE), 1);
	assert_int_equal(NODE_FOR(.order = 0), 0);
	assert_string_equal(fixture->calls, "");
	assert_int_equal(NODE_FOR(.flags = BUDDY_WRITE), 0);
	assert_string_equal(fixture->calls, "w");
	release(fixture, 0, 9);
	assert_int_equal(normal_stats(fixture).counts[BUDDY_COUNT_DIRTY], 513);
	fixture_finish(fixture);
}

TEST(single_dirty_frames_are_noticed_within_a_batch)
{
	struct fixture *fixture = fixture_nodes(2, 65536);
	unsigned count = 0;

	set(fixture, "dirty_ratio", "1");
	while (NODE_FOR(.flags = BUDDY_WRITE) == 0)
		count++;
	assert_in_range(count, 656, 656 + normal_stats(fixture).batch);
	fixture_finish(fixture);
}

TEST(another_local_zone_comes_before_mixing_and_mixing_before_another_node)
{
	struct fixture *fixture =
		FIXTURE(.memory = { { 0, 8192, 0 }, { 8192, 12288, 1 } }, .config.dma32_end = 4096);

	for (buddy_pfn_t pfn = 4096; pfn < 8192; pfn += PAGEBLOCK)
		take(fixture, pfn, 0, BUDDY_MOVABLE);
	assert_int_equal(ZONE_FOR(.order = 0), BUDDY_ZONE_DMA32);
	fill(fixture, 0, BUDDY_ZONE_DMA32, 0);
	assert_in_range(ALLOC(fixture, .order = 0), 4096, 8191);
	fixture_finish(fixture);
}

TEST(zone_reclaim_comes_before_a_lower_zone_of_the_same_node)
{
	struct fixture *fixture = FIXTURE(.memory = { { 0, 8192, 0 } }, .config.dma32_end = 4096);

	fixture->reclaim = reclaim_one;
	set(fixture, "zone_reclaim_mode", "1");
	fill(fixture, 0, BUDDY_ZONE_NORMAL, normal_info(fixture).low);
	assert_int_equal(ZONE_FOR(.flags = BUDDY_KERNEL), BUDDY_ZONE_NORMAL);
	fixture_finish(fixture);
}

TEST(a_zone_that_sat_out_has_no_backlog_of_fairness)
{
	struct fixture *fixture = FIXTURE(.memory = { { 0, 65536, 0 } }, .config.dma32_end = 16384);

	set(fixture, "zone_fairness", "1");
	buddy_isolate(fixture->buddy, 0, 16384);
	assert_int_equal(count_in_dma32(fixture, 4000), 0);
	buddy_unisolate(fixture->buddy, 0, 16384);
	assert_in_range(count_in_dma32(fixture, 400), 99, 101);
	fixture_finish(fixture);
}
