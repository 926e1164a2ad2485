#include "tests/unit/alloc/fixture.h"

TEST(flags_choose_the_highest_zone)
{
	struct fixture *fixture =
		FIXTURE(.memory = { { 0, 20480, 0 } }, .config = { .dma_end = 4096,
								   .dma32_end = 8192,
								   .normal_end = 12288,
								   .movable_frames = 4096 });

	assert_int_equal(ZONE_FOR(.flags = BUDDY_KERNEL), BUDDY_ZONE_NORMAL);
	assert_int_equal(ZONE_FOR(.flags = BUDDY_MOVABLE), BUDDY_ZONE_NORMAL);
	assert_int_equal(ZONE_FOR(.flags = BUDDY_DMA), BUDDY_ZONE_DMA);
	assert_int_equal(ZONE_FOR(.flags = BUDDY_DMA32 | BUDDY_MOVABLE), BUDDY_ZONE_DMA32);
	assert_int_equal(ZONE_FOR(.flags = BUDDY_HIGHUSER), BUDDY_ZONE_HIGHMEM);
	assert_int_equal(ZONE_FOR(.flags = BUDDY_HIGHUSER_MOVABLE), BUDDY_ZONE_MOVABLE);
	assert_int_equal(
		ZONE_FOR(.flags = BUDDY_HIGHUSER_MOVABLE, .zone_limit = BUDDY_ZONE_DMA32 + 1),
		BUDDY_ZONE_DMA32);
	assert_int_equal(ZONE_FOR(.flags = BUDDY_DMA, .zone_limit = BUDDY_NR_ZONES),
			 BUDDY_ZONE_DMA);
	fixture_finish(fixture);
}

TEST(a_missing_dma_zone_counts_as_normal_and_highmem_falls_back_to_it)
{
	struct fixture *fixture = FIXTURE(.memory = { { 0, 8192, 0 } }, .config.normal_end = 4096);

	assert_int_equal(ZONE_FOR(.flags = BUDDY_DMA), BUDDY_ZONE_NORMAL);
	assert_int_equal(ZONE_FOR(.flags = BUDDY_DMA32), BUDDY_ZONE_NORMAL);
	assert_int_equal(ZONE_FOR(.flags = BUDDY_HIGHUSER_MOVABLE), BUDDY_ZONE_HIGHMEM);
	fill(fixture, 0, BUDDY_ZONE_HIGHMEM, 0);
	assert_int_equal(ZONE_FOR(.flags = BUDDY_HIGHUSER_MOVABLE), BUDDY_ZONE_NORMAL);
	fixture_finish(fixture);
}

TEST(malformed_requests_are_refused)
{
	static const struct buddy_request requests[] = {
		{ .order = BUDDY_MAX_ORDER + 1 },
		{ .order = 1000 },
		{ .flags = BUDDY_DMA | BUDDY_DMA32 },
		{ .flags = BUDDY_DMA | BUDDY_HIGHMEM },
		{ .flags = BUDDY_DMA32 | BUDDY_HIGHMEM },
		{ .flags = BUDDY_MOVABLE | BUDDY_RECLAIMABLE },
		{ .flags = BUDDY_COMP << 1 },
		{ .node = 2 },
		{ .policy = BUDDY_POLICY_BIND },
		{ .policy = BUDDY_POLICY_INTERLEAVE, .nodes = NODE(2) },
		{ .policy = BUDDY_POLICY_INTERLEAVE + 1, .nodes = NODE(0) },
		{ .cpuset = NODE(2) },
		{ .zone_limit = BUDDY_NR_ZONES + 1 },
	};
	struct fixture *fixture = fixture_nodes(2, 16384);
	buddy_pfn_t pfn;

	/* Stocked caches must not let any of them through. */
	ALLOC(fixture, .flags = 0);
	ALLOC(fixture, .flags = BUDDY_MOVABLE);
	for (size_t i = 0; i < COUNT(requests); i++)
		assert_int_equal(buddy_alloc(fixture->buddy, &requests[i], &pfn), -EINVAL);
	fixture_finish(fixture);
}

TEST(every_flag_has_a_name_and_prints_as_one)
{
	unsigned flags, all = 0;
	char text[64];

	for (unsigned i = 0; buddy_flag_at(i, &flags); i++)
		all |= flags;
	assert_int_equal(all, 2 * BUDDY_COMP - 1);
	buddy_flags_format(BUDDY_HIGHUSER | BUDDY_ZERO | BUDDY_HIGH, text, sizeof(text));
	assert_string_equal(text, "highuser,high,zero");
	buddy_flags_format(BUDDY_DMA, text, sizeof(text));
	assert_string_equal(text, "dma");
	buddy_flags_format(all, text, 12);
	assert_string_equal(text, "transhuge,d");
}

TEST(local_and_preferred_requests_spill_and_are_counted)
{
	struct fixture *fixture = fixture_nodes(3, 4096);
	struct buddy_zone_stats one, two;

	assert_int_equal(NODE_FOR(.node = 1), 1);
	assert_int_equal(NODE_FOR(.policy = BUDDY_POLICY_PREFERRED, .nodes = NODE(1)), 1);
	fill(fixture, 1, BUDDY_ZONE_NORMAL, 0);
	assert_int_equal(NODE_FOR(.node = 1), 2);
	assert_int_equal(ALLOC(fixture, .node = 1, .flags = BUDDY_THISNODE), FAILED);
	one = zone_stats(fixture, 1, BUDDY_ZONE_NORMAL);
	two = zone_stats(fixture, 2, BUDDY_ZONE_NORMAL);
	assert_int_equal(one.counts[BUDDY_COUNT_HIT], 2);
	assert_int_equal(one.counts[BUDDY_COUNT_LOCAL], 1);
	assert_int_equal(one.counts[BUDDY_COUNT_OTHER], 1);
	assert_int_equal(one.counts[BUDDY_COUNT_FOREIGN], 1);
	assert_int_equal(two.counts[BUDDY_COUNT_MISS], 1);
	fixture_finish(fixture);
}

TEST(bind_takes_the_nearest_of_its_nodes_and_no_other)
{
	struct buddy_request bound = { .node = 2,
				       .policy = BUDDY_POLICY_BIND,
				       .nodes = NODE(1) | NODE(3) };
	struct fixture *fixture = fixture_nodes(4, 4096);

	assert_int_equal(frame(fixture, alloc_request(fixture, &bound)).node, 3);
	fill(fixture, 3, BUDDY_ZONE_NORMAL, 0);
	assert_int_equal(frame(fixture, alloc_request(fixture, &bound)).node, 1);
	fill(fixture, 1, BUDDY_ZONE_NORMAL, 0);
	assert_int_equal(alloc_request(fixture, &bound), FAILED);
	assert_int_equal(fixture->short_nodes, bound.nodes);
	fixture_finish(fixture);
}

TEST(interleave_takes_its_nodes_in_turn)
{
	struct fixture *fixture = fixture_nodes(4, 4096);

	for (unsigned i = 0; i < 6; i++)
		assert_int_equal(NODE_FOR(.policy = BUDDY_POLICY_INTERLEAVE,
					  .nodes = NODE(1) | NODE(3), .index = i),
				 i % 2 ? 3 : 1);
	assert_int_equal(zone_stats(fixture, 3, BUDDY_ZONE_NORMAL).counts[BUDDY_COUNT_INTERLEAVE],
			 3);
	fixture_finish(fixture);
}

TEST(a_cpuset_outranks_the_policy)
{
	struct fixture *fixture = fixture_nodes(3, 4096);

	for (unsigned policy = BUDDY_POLICY_LOCAL; policy <= BUDDY_POLICY_INTERLEAVE; policy++)
		assert_int_equal(NODE_FOR(.policy = policy, .nodes = NODE(0), .cpuset = NODE(2)),
				 2);
	fixture_finish(fixture);
}

TEST(thisnode_keeps_a_bound_request_inside_its_cpuset)
{
	struct fixture *fixture = fixture_nodes(4, 4096);
	struct buddy_request bound = {
		.flags = BUDDY_THISNODE,
		.node = 3,
		.policy = BUDDY_POLICY_BIND,
		.nodes = NODE(0) | NODE(1),
		.cpuset = NODE(1) | NODE(3),
	};

	assert_int_equal(frame(fixture, alloc_request(fixture, &bound)).node, 1);
	bound.node = 0;
	assert_int_equal(frame(fixture, alloc_request(fixture, &bound)).node, 1);
	/* With none of its nodes in the cpuset, the policy no longer counts. */
	bound.node = 3;
	bound.nodes = NODE(0);
	assert_int_equal(frame(fixture, alloc_request(fixture, &bound)).node, 3);
	fixture_finish(fixture);
}

TEST(only_hardwall_keeps_the_cpuset_in_the_slow_path)
{
	struct fixture *fixture = fixture_nodes(2, 4096);

	fill(fixture, 0, BUDDY_ZONE_NORMAL, 0);
	assert_int_equal(ALLOC(fixture, .flags = BUDDY_USER, .cpuset = NODE(0)), FAILED);
	assert_int_equal(NODE_FOR(.flags = BUDDY_KERNEL, .cpuset = NODE(0)), 1);
	fixture_finish(fixture);
}

TEST(zero_clears_the_whole_block)
{
	struct fixture *fixture = fixture_nodes(1, 4096);
	buddy_pfn_t pfn;

	ALLOC(fixture, .order = 3);
	assert_int_equal(fixture->zeroed.end, 0);
	pfn = ALLOC(fixture, .order = 3, .flags = BUDDY_ZERO);
	assert_int_equal(fixture->zeroed.start, pfn);
	assert_int_equal(fixture->zeroed.end, pfn + 8);
	fixture_finish(fixture);
}
