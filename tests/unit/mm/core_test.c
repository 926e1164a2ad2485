#include "mm/core/waiters.h"
#include "tests/unit/mm/kit.h"

struct launch {
	struct task task;
	struct pool *pool;
	struct guest_config config;
	struct guest *guest;
	struct error error;
	int ret;
};

static void launch_main(void *argument)
{
	struct launch *launch = argument;
	struct guest_config config = rig_guest_config(launch->config);

	launch->ret = guest_create(launch->pool, &config, rig_ignore_event, NULL, &launch->guest,
				   &launch->error);
}

static int try_launch(struct pool *pool, struct guest_config config)
{
	struct launch launch = { .pool = pool, .config = config };

	task_start(&launch.task, launch_main, &launch);
	task_finish(&launch.task);
	return launch.ret;
}

#define LAUNCH(pool, size_bytes, ...)                                                              \
	try_launch(pool, (struct guest_config){ .nr_pages = PAGES(size_bytes), __VA_ARGS__ })

TEST(a_span_is_ram_in_one_piece_or_nothing)
{
	struct pool *pool = POOL(.size_bytes = 16 * MIB);
	struct guest *guest = GUEST(pool, 4 * GIB);

	assert_non_null(guest_span(guest, GUEST_HOLE_START - 8, 8));
	assert_null(guest_span(guest, GUEST_HOLE_START - 8, 9));
	assert_null(guest_span(guest, GUEST_HOLE_END - 1, 1));
	assert_int_equal(guest_page_of(guest, guest_span(guest, GUEST_HOLE_END, GIB)).nr,
			 PAGES(GUEST_HOLE_START));
	assert_null(guest_span(guest, GUEST_HOLE_END, GIB + 1));
	assert_null(guest_span(guest, 8, UINT64_MAX));
	end_all(pool);
}

TEST(the_counts_follow_pages_through_their_states)
{
	struct pool *pool = POOL(.size_bytes = 16 * MIB);
	struct guest *guest = written_guest(pool, BLOCK_BYTES, 1);
	struct page_mask some = mask_of(10, 20), others = mask_of(20, 30);
	struct block *block = block_lock(guest, 0);

	assert_int_equal(pages_deactivate(guest, block, &some), 0);
	assert_int_equal(guest_stat(guest, STAT_INACTIVE), 20);
	assert_int_equal(guest_stat(guest, STAT_HUGE), 0);
	assert_int_equal(pages_discard(guest, block, &others), 30);
	assert_int_equal(guest_stat(guest, STAT_INACTIVE), 10);
	assert_int_equal(guest_stat(guest, STAT_RESIDENT), BLOCK_PAGES - 30);
	block_unlock(block);
	expect_sound(pool);
	assert_true(pages_contain(guest, 0, 20, 1) && pages_contain(guest, 20, 30, 0));
	assert_int_equal(guest_stat(guest, STAT_INACTIVE), 0);
	end_all(pool);
}

TEST(a_refused_deactivation_leaves_pages_active_and_writable)
{
	struct pool *pool = POOL(.size_bytes = 16 * MIB);
	struct guest *guest = written_guest(pool, BLOCK_BYTES, 1);
	struct block *block = block_lock(guest, 0);

	host_fail(HOST_MOVE, ALWAYS);
	host_fail(HOST_COPY, ALWAYS);
	host_fail(HOST_POPULATE, ALWAYS);
	assert_int_equal(pages_deactivate(guest, block, &ALL_PAGES), -EIO);
	assert_true(pages_contain(guest, 0, BLOCK_PAGES, 1));
	touch(guest, 0, BLOCK_PAGES); /* a fault would wait for the lock */
	block_unlock(block);
	end_all(pool);
}

TEST(guests_may_be_overcommitted_but_guarantees_may_not)
{
	struct pool *pool = POOL(.size_bytes = 64 * MIB);
	struct guest *first = GUEST(pool, GIB, .min_pages = PAGES(40 * MIB));

	assert_int_equal(LAUNCH(pool, GIB), 0);
	assert_int_equal(LAUNCH(pool, GIB, .min_pages = PAGES(40 * MIB)), -ENOMEM);
	assert_int_equal(LAUNCH(pool, 40 * MIB, .populate = true), -ENOMEM);
	guest_destroy(first);
	assert_int_equal(LAUNCH(pool, GIB, .min_pages = PAGES(40 * MIB)), 0);
	end_all(pool);
}

TEST(a_launch_neither_waits_for_a_populate_nor_takes_what_that_was_promised)
{
	enum host_call call = rig_backing == BACKING_MOVE ? HOST_POPULATE : HOST_COPY;
	struct pool *pool = POOL(.size_bytes = 64 * MIB);
	struct launch slow = { .pool = pool,
			       .config = { .nr_pages = PAGES(40 * MIB), .populate = true } };

	host_stall(call, true);
	task_start(&slow.task, launch_main, &slow);
	wait_for(host_nr_waiting(call));
	assert_int_equal(LAUNCH(pool, 16 * MIB), 0);
	assert_int_equal(LAUNCH(pool, 16 * MIB, .min_pages = PAGES(8 * MIB)), 0);
	assert_int_equal(LAUNCH(pool, 30 * MIB, .populate = true), -ENOMEM);
	assert_false(slow.task.done);
	host_stall(call, false);
	task_finish(&slow.task);
	assert_int_equal(slow.ret, 0);
	assert_int_equal(guest_stat(slow.guest, STAT_RESIDENT), PAGES(40 * MIB));
	end_all(pool);
}

TEST(a_launch_that_the_host_refuses_leaves_nothing_behind)
{
	struct pool *pool = POOL(.size_bytes = 32 * MIB);

	host_fail(HOST_MAP, ALWAYS);
	assert_int_equal(LAUNCH(pool, 8 * MIB), -ENOMEM);
	host_fail_none();
	host_fail(HOST_POPULATE, ALWAYS);
	host_fail(HOST_COPY, ALWAYS);
	assert_int_equal(LAUNCH(pool, 8 * MIB, .populate = true), -EIO);
	host_fail_none();
	rig_end_pool(pool);
}

TEST(a_waiter_is_behind_only_those_who_could_use_all_its_frames)
{
	struct pool *pool = POOL(.size_bytes = 32 * MIB, .nr_nodes = 2);
	struct waiter on_0 = { .nodes = BIT(0) }, on_1 = { .nodes = BIT(1) };
	struct waiter also_on_0 = on_0, on_both = { .nodes = BIT(0) | BIT(1) };
	struct waiter in_any_zone = { .nodes = BIT(1), .highest_zone = BUDDY_ZONE_MOVABLE };

	waiter_join(pool, &on_0);
	waiter_join(pool, &also_on_0);
	waiter_join(pool, &on_1);
	waiter_join(pool, &on_both);
	assert_int_equal(waiter_place(pool, &also_on_0), WAITER_BEHIND);
	assert_int_equal(waiter_place(pool, &on_1), WAITER_HAS_TURN);
	assert_int_equal(waiter_place(pool, &on_both), WAITER_HAS_TURN);
	assert_false(waiters_would_cover(pool, BIT(0), BUDDY_ZONE_MOVABLE));
	waiter_join(pool, &in_any_zone);
	assert_false(waiters_would_cover(pool, BIT(1), BUDDY_ZONE_DMA32));
	waiter_leave(pool, &in_any_zone);
	waiter_give_up_hope(pool, &on_0, &(struct error){ "no hope" });
	assert_int_equal(waiter_place(pool, &also_on_0), WAITER_BEHIND_HOPELESS);
	assert_true(waiter_sleep(pool, &also_on_0, now_ms() + DEADLINE_MS));
	waiter_leave(pool, &on_0);
	assert_true(waiter_sleep(pool, &also_on_0, now_ms() + DEADLINE_MS));
	assert_int_equal(waiter_place(pool, &also_on_0), WAITER_HAS_TURN);
	waiter_leave(pool, &also_on_0);
	waiter_leave(pool, &on_1);
	waiter_leave(pool, &on_both);
	end_all(pool);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_span_is_ram_in_one_piece_or_nothing),
		cmocka_unit_test(the_counts_follow_pages_through_their_states),
		cmocka_unit_test(a_refused_deactivation_leaves_pages_active_and_writable),
		cmocka_unit_test(guests_may_be_overcommitted_but_guarantees_may_not),
		cmocka_unit_test(
			a_launch_neither_waits_for_a_populate_nor_takes_what_that_was_promised),
		cmocka_unit_test(a_launch_that_the_host_refuses_leaves_nothing_behind),
		cmocka_unit_test(a_waiter_is_behind_only_those_who_could_use_all_its_frames),
	};

	kit_start(argc, argv);
	return cmocka_run_group_tests(tests, NULL, NULL);
}
