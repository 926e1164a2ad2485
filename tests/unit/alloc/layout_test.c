#include <limits.h>
#include <stdio.h>
#include <unistd.h>

#include "tests/unit/alloc/fixture.h"

#define CREATE_ERROR(...) create_allocator(&(struct layout){ __VA_ARGS__ }, NULL, NULL, &buddy)

static void assert_fallbacks(struct fixture *fixture, unsigned node, const char *expected)
{
	unsigned order[BUDDY_MAX_NODES], count = buddy_fallback_order(fixture->buddy, node, order);
	char found[BUDDY_MAX_NODES + 1] = "";

	for (unsigned i = 0; i < count; i++)
		found[i] = (char)('0' + order[i]);
	assert_string_equal(found, expected);
}

/* The process's size (field 0) or resident size (field 1). */
static uint64_t process_bytes(unsigned field)
{
	FILE *file = fopen("/proc/self/statm", "r");
	char line[256], *text = line;
	uint64_t pages = 0;

	assert_non_null(file);
	assert_non_null(fgets(line, sizeof(line), file));
	fclose(file);
	for (unsigned i = 0; i <= field; i++)
		pages = strtoull(text, &text, 10);
	return pages * getpagesize();
}

TEST(memory_starts_as_the_largest_aligned_movable_blocks)
{
	struct fixture *fixture = FIXTURE(.memory = { { 3, 2054, 0 } });

	assert_free_blocks(fixture, 1, 1, 2, 1, 1, 1, 1, 1, 1, 1, 1);
	assert_int_equal(normal_stats(fixture).nr_pageblocks[BUDDY_TYPE_MOVABLE], 5);
	fixture_finish(fixture);
}

TEST(zones_count_spanned_present_and_managed_frames)
{
	struct fixture *fixture = FIXTURE(.memory = { { 1, 159, 0 }, { 256, 9000, 0 } },
					  .reserved = { { 100, 300, 0 } },
					  .config = { .dma_end = 4096, .dma32_end = 1 << 20 });
	struct buddy_zone_info dma = zone_info(fixture, 0, BUDDY_ZONE_DMA);

	assert_int_equal(dma.start_pfn, 1);
	assert_int_equal(dma.spanned, 4095);
	assert_int_equal(dma.present, 3998);
	assert_int_equal(dma.managed, 3998 - 59 - 44);
	assert_int_equal(zone_info(fixture, 0, BUDDY_ZONE_DMA32).spanned, 9000 - 4096);
	assert_int_equal(normal_info(fixture).spanned, 0);
	fixture_finish(fixture);
}

TEST(movable_and_cma_come_from_the_top)
{
	struct fixture *fixture = FIXTURE(.memory = { { 0, 4096, 0 }, { 8192, 8892, 1 } },
					  .config = { .movable_frames = 1000, .cma_frames = 513 });
	buddy_pfn_t start, end;

	assert_int_equal(zone_info(fixture, 1, BUDDY_ZONE_MOVABLE).managed, 700);
	assert_int_equal(zone_info(fixture, 0, BUDDY_ZONE_MOVABLE).managed, 300);
	buddy_cma_range(fixture->buddy, &start, &end);
	assert_int_equal(start, 2560);
	assert_int_equal(end, 3584);
	assert_int_equal(normal_info(fixture).cma, 1024);
	fixture_finish(fixture);
}

TEST(interleaved_nodes_keep_their_own_frames)
{
	struct fixture *fixture =
		FIXTURE(.memory = { { 0, 100, 0 }, { 100, 700, 1 }, { 700, 2048, 0 } });

	assert_int_equal(buddy_node_of(fixture->buddy, 99), 0);
	assert_int_equal(buddy_node_of(fixture->buddy, 100), 1);
	assert_int_equal(buddy_node_of(fixture->buddy, 700), 0);
	assert_int_equal(normal_info(fixture).spanned, 2048);
	assert_int_equal(normal_info(fixture).present, 1448);
	fixture_finish(fixture);
}

TEST(impossible_layouts_are_refused)
{
	struct buddy *buddy;

	assert_int_equal(CREATE_ERROR(.config.nr_nodes = 1), -EINVAL);
	assert_int_equal(CREATE_ERROR(.memory = { { 0, 64, 1 } }, .config.nr_nodes = 1), -EINVAL);
	assert_int_equal(CREATE_ERROR(.memory = { { 0, 64, 0 } },
				      .config = { .dma_end = 9, .dma32_end = 8 }),
			 -EINVAL);
	assert_int_equal(CREATE_ERROR(.memory = { { 0, 64, 0 } },
				      .config = { .dma_end = 9, .normal_end = 8 }),
			 -EINVAL);
	assert_int_equal(CREATE_ERROR(.memory = { { 0, 64, 0 } }, .config.movable_frames = 64),
			 -ENOSPC);
	assert_int_equal(CREATE_ERROR(.memory = { { 1, 1023, 0 } }, .config.cma_frames = 1),
			 -ENOSPC);
}

TEST(equally_distant_nodes_fall_back_in_rotation)
{
	struct fixture *fixture = fixture_nodes(4, 1024);

	assert_fallbacks(fixture, 0, "0123");
	assert_fallbacks(fixture, 1, "1230");
	assert_fallbacks(fixture, 2, "2301");
	assert_fallbacks(fixture, 3, "3012");
	fixture_finish(fixture);
}

TEST(distances_may_differ_by_direction)
{
	struct fixture *fixture =
		FIXTURE(.memory = { { 0, 64, 0 }, { 64, 128, 1 }, { 128, 192, 2 } },
			.config.distance = { { 0, 40, 15 }, { 12, 0, 30 }, { 50, 11, 0 } });

	assert_fallbacks(fixture, 0, "021");
	assert_fallbacks(fixture, 1, "102");
	assert_fallbacks(fixture, 2, "210");
	assert_int_equal(buddy_distance(fixture->buddy, 1, 0), 12);
	assert_int_equal(buddy_distance(fixture->buddy, 1, 1), 10);
	fixture_finish(fixture);
}

TEST(a_node_without_memory_falls_back_and_is_in_no_other_order)
{
	struct fixture *fixture =
		FIXTURE(.memory = { { 0, 1024, 0 }, { 1024, 2048, 2 }, { 2048, 3072, 3 } });

	assert_fallbacks(fixture, 0, "023");
	assert_fallbacks(fixture, 1, "1320");
	assert_fallbacks(fixture, 2, "230");
	assert_fallbacks(fixture, 3, "302");
	assert_int_equal(NODE_FOR(.node = 1), 3);
	assert_int_equal(
		ALLOC(fixture, .node = 1, .flags = BUDDY_THISNODE | BUDDY_WAIT | BUDDY_NOFAIL),
		FAILED);
	fixture_finish(fixture);
}

TEST(metadata_is_small_and_resident_only_as_used)
{
	const uint64_t nr_frames = 16 << 20; /* 64 GiB */
	uint64_t size = process_bytes(0), resident = process_bytes(1);
	struct fixture *fixture = fixture_nodes(1, nr_frames);

	assert_in_range(process_bytes(0) - size, 0, 16 * nr_frames);
	for (uint64_t i = 0; i < nr_frames / PAGEBLOCK / 2; i++)
		assert_int_equal(frame(fixture, ALLOC(fixture, .order = 9) + 5).order, 9);
	assert_sound(fixture->buddy);
	assert_in_range(process_bytes(1), 0, resident + (2 << 20));
	fixture_finish(fixture);
}

TEST(instances_come_and_go_without_using_anything_up)
{
	uint64_t size = process_bytes(0);

	for (unsigned i = 0; i < 4 * PTHREAD_KEYS_MAX; i++) {
		struct fixture *fixture = fixture_nodes(1, 16384);

		assert_int_equal(ALLOC(fixture, .order = 0), 0);
		assert_int_equal(frame(fixture, 1).state, BUDDY_FRAME_CACHED);
		fixture_finish(fixture);
	}
	assert_in_range(process_bytes(0), 0, size + (128 << 10));
}

TEST(neighbours_send_their_overflow_to_different_distant_nodes)
{
	struct fixture *fixture =
		FIXTURE(.memory = { { 0, 64, 0 },
				    { 64, 128, 1 },
				    { 128, 192, 2 },
				    { 192, 256, 3 } },
			.config.distance = { { 0, 12 }, { 12 }, { 0, 0, 0, 12 }, { 0, 0, 12 } });

	assert_fallbacks(fixture, 0, "0123");
	assert_fallbacks(fixture, 1, "1032");
	assert_fallbacks(fixture, 2, "2301");
	assert_fallbacks(fixture, 3, "3210");
	fixture_finish(fixture);
}
