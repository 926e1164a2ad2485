#include <pthread.h>

#include "tests/unit/alloc/fixture.h"

#define ZONE_FRAMES 65536
#define BATCH 15 /* of a zone that large */

/* A thread that allocates and frees one frame, and then stays until it is released. */
struct helper {
	struct buddy *buddy;
	pthread_t thread;
	pthread_barrier_t barrier;
	int error;
};

static void *helper_main(void *argument)
{
	struct helper *helper = argument;
	buddy_pfn_t pfn;

	helper->error = buddy_alloc(helper->buddy, &(struct buddy_request){ 0 }, &pfn);
	if (!helper->error)
		helper->error = buddy_free(helper->buddy, pfn, 0, 0);
	pthread_barrier_wait(&helper->barrier);
	pthread_barrier_wait(&helper->barrier);
	return NULL;
}

static void start_helper(struct helper *helper, struct buddy *buddy)
{
	helper->buddy = buddy;
	pthread_barrier_init(&helper->barrier, NULL, 2);
	assert_int_equal(pthread_create(&helper->thread, NULL, helper_main, helper), 0);
	pthread_barrier_wait(&helper->barrier);
	assert_int_equal(helper->error, 0);
}

static void release_helper(struct helper *helper)
{
	pthread_barrier_wait(&helper->barrier);
	assert_int_equal(pthread_join(helper->thread, NULL), 0);
}

TEST(each_type_is_refilled_by_a_batch_in_ascending_order)
{
	struct fixture *fixture = fixture_nodes(1, ZONE_FRAMES);

	for (buddy_pfn_t pfn = 0; pfn < 2 * BATCH; pfn++) {
		assert_int_equal(ALLOC(fixture, .flags = BUDDY_MOVABLE), pfn);
		assert_int_equal(normal_info(fixture).free,
				 ZONE_FRAMES - (pfn / BATCH + 1) * BATCH);
	}
	assert_int_equal(frame(fixture, ALLOC(fixture, .flags = 0)).pageblock_type,
			 BUDDY_TYPE_UNMOVABLE);
	assert_int_equal(frame(fixture, ALLOC(fixture, .flags = BUDDY_RECLAIMABLE)).pageblock_type,
			 BUDDY_TYPE_RECLAIMABLE);
	assert_int_equal(normal_stats(fixture).cached, 2 * (BATCH - 1));
	fixture_finish(fixture);
}

TEST(frames_come_and_go_at_the_hot_end_unless_cold_is_asked_for)
{
	struct fixture *fixture = fixture_nodes(1, ZONE_FRAMES);

	assert_int_equal(ALLOC(fixture, .flags = 0), 0);
	assert_int_equal(ALLOC(fixture, .flags = BUDDY_COLD), BATCH - 1);
	release(fixture, BATCH - 1, 0);
	assert_int_equal(buddy_free(fixture->buddy, 0, 0, BUDDY_COLD), 0);
	assert_int_equal(ALLOC(fixture, .flags = 0), BATCH - 1);
	assert_int_equal(ALLOC(fixture, .flags = BUDDY_COLD), 0);
	fixture_finish(fixture);
}

TEST(above_high_the_coldest_batch_is_drained)
{
	struct fixture *fixture = fixture_nodes(1, ZONE_FRAMES);
	unsigned high = normal_stats(fixture).cache_high;

	fill(fixture, 0, BUDDY_ZONE_NORMAL, ZONE_FRAMES - high - 1);
	unfill(fixture, high);
	assert_int_equal(normal_stats(fixture).cached, high);
	unfill(fixture, 1);
	assert_int_equal(normal_stats(fixture).cached, high + 1 - BATCH);
	assert_int_equal(frame(fixture, high).state, BUDDY_FRAME_FREE);
	assert_int_equal(frame(fixture, 0).state, BUDDY_FRAME_CACHED);
	fixture_finish(fixture);
}

TEST(one_thread_can_drain_another)
{
	struct fixture *fixture = fixture_nodes(1, ZONE_FRAMES);
	struct buddy_cache_info caches[2];
	struct helper helper;

	release(fixture, ALLOC(fixture, .order = 0), 0);
	start_helper(&helper, fixture->buddy);
	buddy_drain_local(fixture->buddy);
	assert_int_equal(buddy_zone_caches(fixture->buddy, 0, BUDDY_ZONE_NORMAL, caches, 2), 2);
	assert_int_equal(caches[0].nr_frames + caches[1].nr_frames, BATCH);
	buddy_drain(fixture->buddy);
	assert_free_blocks(fixture, [10] = ZONE_FRAMES / 1024);
	release_helper(&helper);
	fixture_finish(fixture);
}

TEST(counts_are_exact_while_a_thread_lives_and_after_it_exits)
{
	struct fixture *fixture = fixture_nodes(1, ZONE_FRAMES);
	struct helper helper;

	start_helper(&helper, fixture->buddy);
	assert_int_equal(normal_stats(fixture).counts[BUDDY_COUNT_ALLOCATED], 1);
	release_helper(&helper);
	start_helper(&helper, fixture->buddy);
	release_helper(&helper);
	assert_int_equal(normal_stats(fixture).counts[BUDDY_COUNT_FREED], 2);
	assert_int_equal(normal_info(fixture).free, ZONE_FRAMES);
	assert_int_equal(buddy_zone_caches(fixture->buddy, 0, BUDDY_ZONE_NORMAL, NULL, 0), 0);
	fixture_finish(fixture);
}

TEST(a_thread_may_outlive_an_instance)
{
	struct fixture *fixture = fixture_nodes(1, ZONE_FRAMES);
	struct helper helper;

	start_helper(&helper, fixture->buddy);
	fixture_finish(fixture);
	/* Probably at the same address. */
	fixture = fixture_nodes(1, ZONE_FRAMES);
	release_helper(&helper);
	assert_int_equal(normal_info(fixture).free, ZONE_FRAMES);
	fixture_finish(fixture);
}

TEST(a_thread_keeps_a_cache_for_each_instance)
{
	struct fixture *a = fixture_nodes(1, ZONE_FRAMES), *b = fixture_nodes(1, ZONE_FRAMES);

	for (buddy_pfn_t pfn = 0; pfn < 100; pfn++) {
		assert_int_equal(ALLOC(a, .order = 0), pfn);
		assert_int_equal(ALLOC(b, .order = 0), pfn);
	}
	fixture_finish(a);
	assert_int_equal(ALLOC(b, .order = 0), 100);
	fixture_finish(b);
}
