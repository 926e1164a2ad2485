#include "tests/unit/alloc/fixture.h"

/* One zone with min 256, low 320 and high 384. */
static struct fixture *plain_zone(void)
{
	struct fixture *fixture = fixture_nodes(1, 16384);

	assert_int_equal(normal_info(fixture).min, 256);
	assert_int_equal(normal_info(fixture).low, 320);
	assert_int_equal(normal_info(fixture).high, 384);
	return fixture;
}

/* What is left when a request of these flags first fails. */
static uint64_t floor_for(unsigned flags)
{
	struct fixture *fixture = plain_zone();
	uint64_t left;

	fill(fixture, 0, BUDDY_ZONE_NORMAL, 400);
	while (ALLOC(fixture, .flags = flags | BUDDY_MOVABLE) != FAILED)
		buddy_drain(fixture->buddy);
	left = normal_info(fixture).free;
	fixture_finish(fixture);
	return left;
}

TEST(flags_decide_how_deep_a_request_goes)
{
	assert_int_equal(floor_for(BUDDY_NOWAIT), 256);
	assert_int_equal(floor_for(BUDDY_KERNEL), 256);
	assert_int_equal(floor_for(BUDDY_KERNEL | BUDDY_HIGH), 128);
	assert_int_equal(floor_for(BUDDY_ATOMIC), 96);
	assert_int_equal(floor_for(BUDDY_MEMALLOC), 0);
	assert_int_equal(floor_for(BUDDY_MEMALLOC | BUDDY_NOMEMALLOC), 256);
}

TEST(a_large_request_must_leave_the_mark_intact)
{
	struct fixture *fixture = plain_zone();

	fill(fixture, 0, BUDDY_ZONE_NORMAL, 256 + 15);
	assert_int_equal(ALLOC(fixture, .order = 4, .flags = BUDDY_MOVABLE), FAILED);
	unfill(fixture, 1);
	buddy_drain(fixture->buddy);
	assert_int_not_equal(ALLOC(fixture, .order = 4, .flags = BUDDY_MOVABLE), FAILED);
	fixture_finish(fixture);
}

TEST(protection_keeps_a_low_zone_for_those_who_need_it)
{
	struct fixture *fixture =
		FIXTURE(.memory = { { 0, 4096 + 65536, 0 } }, .config.dma_end = 4096);
	struct buddy_zone_info dma = zone_info(fixture, 0, BUDDY_ZONE_DMA);

	assert_int_equal(dma.protection[BUDDY_ZONE_NORMAL], 256);
	fill(fixture, 0, BUDDY_ZONE_NORMAL, 0);
	fill(fixture, 0, BUDDY_ZONE_DMA, dma.min + 256);
	assert_int_equal(ALLOC(fixture, .flags = BUDDY_MOVABLE), FAILED);
	assert_int_not_equal(ALLOC(fixture, .flags = BUDDY_MOVABLE | BUDDY_DMA), FAILED);
	set(fixture, "lowmem_reserve_ratio", "0");
	assert_int_not_equal(ALLOC(fixture, .flags = BUDDY_MOVABLE), FAILED);
	fixture_finish(fixture);
}

TEST(marks_follow_the_tunables)
{
	struct fixture *fixture = plain_zone();

	set(fixture, "min_free_kbytes", "4000");
	assert_int_equal(normal_info(fixture).min, 1000);
	assert_int_equal(normal_info(fixture).high, 1500);
	set(fixture, "watermark_scale_factor", "1000");
	assert_int_equal(normal_info(fixture).low, 1000 + 1638);
	fixture_finish(fixture);
}

TEST(the_default_minimum_is_kept_within_bounds)
{
	struct fixture *tiny = fixture_nodes(1, 8);
	struct fixture *huge = fixture_nodes(1, BUDDY_MAX_PFN);

	assert_int_equal(normal_info(tiny).min, 128 / 4);
	assert_int_equal(normal_stats(tiny).batch, 1);
	assert_int_equal(normal_info(huge).min, 262144 / 4);
	fixture_finish(tiny);
	fixture_finish(huge);
}

TEST(a_movable_zone_taken_from_highmem_counts_as_highmem)
{
	struct fixture *fixture =
		FIXTURE(.memory = { { 0, 16384 + 8192 + 49152, 0 } },
			.config = { .normal_end = 16384, .movable_frames = 49152 });

	assert_int_equal(normal_info(fixture).min, 256);
	assert_int_equal(normal_info(fixture).protection[BUDDY_ZONE_HIGHMEM], 256);
	assert_int_equal(normal_info(fixture).protection[BUDDY_ZONE_MOVABLE], 256 + 1536);
	assert_int_equal(zone_info(fixture, 0, BUDDY_ZONE_HIGHMEM).min, 32);
	assert_int_equal(zone_info(fixture, 0, BUDDY_ZONE_MOVABLE).min, 48);
	fixture_finish(fixture);
}

static uint64_t spare_above_high(struct fixture *fixture)
{
	return buddy_spare_frames(fixture->buddy, NODE(0), BUDDY_ZONE_MOVABLE, BUDDY_MARK_HIGH);
}

TEST(reclaim_is_woken_below_low_and_needed_until_high)
{
	struct fixture *fixture = plain_zone();

	fill(fixture, 0, BUDDY_ZONE_NORMAL, 322);
	assert_int_equal(
		buddy_spare_frames(fixture->buddy, NODE(0), BUDDY_ZONE_MOVABLE, BUDDY_MARK_LOW), 2);
	ALLOC(fixture, .order = 1, .flags = BUDDY_MOVABLE);
	ALLOC(fixture, .order = 1, .flags = BUDDY_MOVABLE | BUDDY_NO_KSWAPD);
	assert_string_equal(fixture->calls, "");
	ALLOC(fixture, .order = 1, .flags = BUDDY_MOVABLE);
	assert_string_equal(fixture->calls, "w");
	unfill(fixture, 384 - 316);
	buddy_drain(fixture->buddy);
	assert_int_equal(spare_above_high(fixture), 0);
	unfill(fixture, 1);
	buddy_drain(fixture->buddy);
	assert_int_equal(spare_above_high(fixture), 1);
	fixture_finish(fixture);
}

/* Leaves no pageblock wholly free, and puts an unmovable block in one of them. */
static void mix_a_pageblock(struct fixture *fixture)
{
	for (buddy_pfn_t pfn = 0; pfn < 16384; pfn += PAGEBLOCK)
		take(fixture, pfn, 0, BUDDY_MOVABLE);
	assert_int_not_equal(ALLOC(fixture, .order = 1), FAILED);
}

TEST(mixing_boosts_the_marks_until_reclaim_is_done)
{
	struct fixture *fixture = plain_zone();

	mix_a_pageblock(fixture);
	assert_int_equal(normal_info(fixture).boost, PAGEBLOCK);
	assert_string_equal(fixture->calls, "w");
	ALLOC(fixture, .order = 1, .flags = BUDDY_RECLAIMABLE);
	assert_int_equal(normal_info(fixture).boost, 384 * 3 / 2);
	buddy_reclaim_done(fixture->buddy, 0);
	assert_int_equal(normal_info(fixture).boost, 0);
	fixture_finish(fixture);
}

TEST(a_boost_causes_reclaim_but_no_failure)
{
	struct fixture *fixture = plain_zone();

	mix_a_pageblock(fixture);
	fill(fixture, 0, BUDDY_ZONE_NORMAL, 800);
	ALLOC(fixture, .order = 1, .flags = BUDDY_MOVABLE);
	assert_string_equal(fixture->calls, "ww");
	fill(fixture, 0, BUDDY_ZONE_NORMAL, 500);
	assert_int_not_equal(ALLOC(fixture, .flags = BUDDY_MOVABLE | BUDDY_KERNEL | BUDDY_NORETRY),
			     FAILED);
	assert_int_equal(count_calls(fixture, 'r'), 1);
	fixture_finish(fixture);
}

TEST(a_boost_factor_of_zero_turns_boosting_off)
{
	struct fixture *fixture = plain_zone();

	set(fixture, "watermark_boost_factor", "0");
	mix_a_pageblock(fixture);
	assert_int_equal(normal_info(fixture).boost, 0);
	assert_string_equal(fixture->calls, "");
	fixture_finish(fixture);
}
