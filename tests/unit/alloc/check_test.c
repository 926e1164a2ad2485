/* What only the allocator's insides can show. */
#include "mm/alloc/freelist.h"
#include "mm/alloc/thread.h"
#include "tests/unit/alloc/fixture.h"

/* The check must find the damage, and pass again when it is undone. */
#define assert_detected(fixture, field, damage, fault)                                             \
	do {                                                                                       \
		char message[256];                                                                 \
		(field) ^= (damage);                                                               \
		assert_int_equal(buddy_check((fixture)->buddy, message, sizeof(message)),          \
				 -EUCLEAN);                                                        \
		assert_non_null(strstr(message, fault));                                           \
		(field) ^= (damage);                                                               \
		assert_sound((fixture)->buddy);                                                    \
	} while (0)

TEST(the_check_notices_each_kind_of_damage)
{
	struct fixture *fixture = fixture_nodes(1, 16384);
	struct zone *zone = &fixture->buddy->zones[0];
	uint32_t *words = zone->frames.words;
	struct cache *cache;

	/* Frame 0 is allocated, 1 and 2 are cached, and free blocks start at 3, 4, 8 ... */
	ALLOC(fixture, .flags = BUDDY_MOVABLE);
	cache = thread_cache(zone);
	assert_detected(fixture, zone->free[STOCK_ORDINARY], 1, "free frames");
	assert_detected(fixture, zone->lists[BUDDY_TYPE_MOVABLE][2].nr_blocks, 2, "length");
	assert_detected(fixture, zone->orders[BUDDY_TYPE_MOVABLE], 4, "has blocks");
	assert_detected(fixture, frame_slot(zone->frames, 4)->prev, 1, "broken link");
	assert_detected(fixture, frame_slot(zone->frames, 4)->next, 1, "does not belong");
	assert_detected(fixture, words[5], BUDDY_FRAME_BAD, "overlaps");
	assert_detected(fixture, words[4], BUDDY_FRAME_FREE, "no block");
	assert_detected(fixture, words[4], WORD_ONE_REF, "wrong zone");
	assert_detected(fixture, words[2], BUDDY_FRAME_CACHED ^ BUDDY_FRAME_FREE, "not merged");
	assert_detected(fixture, words[1], BUDDY_FRAME_CACHED ^ BUDDY_FRAME_BAD, "in a cache");
	assert_detected(fixture, cache->nr_frames, 1, "frames in a cache");
	assert_detected(fixture, zone->pageblock_types[3], 1, "pageblocks");
	assert_detected(fixture, zone->counts[BUDDY_COUNT_FREED], 1, "allocated frames");
	assert_detected(fixture, zone->counts[BUDDY_COUNT_DIRTY], 1, "dirty");
	assert_detected(fixture, zone->nr_guard, 1, "guard");
	assert_detected(fixture, zone->managed, 1, "managed");
	assert_detected(fixture, zone->full_in, 1, "full");
	fixture_finish(fixture);
}

TEST(full_zones_are_remembered_and_scanned_again_before_giving_up)
{
	struct fixture *fixture = fixture_nodes(3, 4096);
	struct node *home = &fixture->buddy->nodes[0];

	fill(fixture, 0, BUDDY_ZONE_NORMAL, 0);
	assert_int_equal(NODE_FOR(.order = 0), 1);
	assert_int_equal(home->full[0], 1);
	/* As a race with a free could leave them. */
	home->full[0] = 3;
	assert_int_equal(NODE_FOR(.order = 0), 2);
	unfill(fixture, 1000);
	buddy_drain(fixture->buddy);
	home->full[0] = 3;
	/* A plain request would take the shortcut, which consults no marks. */
	assert_int_equal(NODE_FOR(.flags = BUDDY_COLD), 2);
	home->full[0] = 7;
	assert_int_equal(NODE_FOR(.flags = BUDDY_COLD), 0);
	assert_string_equal(fixture->calls, "");
	fixture_finish(fixture);
}

TEST(counts_reach_the_zone_at_a_threshold)
{
	struct fixture *fixture = fixture_nodes(1, 16384);
	const int64_t *counts = fixture->buddy->zones[0].counts;

	release(fixture, ALLOC(fixture, .order = 0), 0);
	assert_int_equal(counts[BUDDY_COUNT_ALLOCATED], 0);
	for (unsigned i = 0; i < COUNT_THRESHOLD; i++)
		release(fixture, ALLOC(fixture, .order = 0), 0);
	assert_true(counts[BUDDY_COUNT_ALLOCATED] >= COUNT_THRESHOLD);
	fixture_finish(fixture);
}
