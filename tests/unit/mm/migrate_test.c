#include "tests/unit/mm/kit.h"

#define SMALL_PAGES 100 /* beyond the last whole block */
#define GUEST_PAGES (PAGES(4 * MIB) + SMALL_PAGES)

struct counter_loop {
	struct task task;
	struct guest *guest;
	_Atomic uint64_t nr_rounds;
	_Atomic bool stopping;
};

static void count_in_every_page(void *argument)
{
	struct counter_loop *loop = argument;

	for (; !loop->stopping; loop->nr_rounds++)
		for (uint64_t page = 0; page < GUEST_PAGES; page++)
			++*(volatile uint64_t *)rig_page(loop->guest, page);
}

TEST(no_write_is_lost_while_a_guest_moves_between_nodes)
{
	struct pool *pool = POOL(.size_bytes = 64 * MIB, .nr_nodes = 2);
	struct guest *guest = written_guest(pool, GUEST_PAGES * PAGE_BYTES, 0);
	struct counter_loop loop = { .guest = guest };
	struct error error;
	uint64_t moved;

	task_start(&loop.task, count_in_every_page, &loop);
	for (unsigned n = 0; n < 20; n++) {
		uint64_t before = loop.nr_rounds;

		wait_for(loop.nr_rounds > before);
		assert_int_equal(
			migrate_between_nodes(guest, n % 2, !(n % 2), &moved, NULL, &error), 0);
		assert_int_equal(moved, GUEST_PAGES);
		assert_int_equal(guest_resident_on(guest, BIT(n % 2)), 0);
	}
	loop.stopping = true;
	task_finish(&loop.task);
	for (uint64_t page = 0; page < GUEST_PAGES; page++)
		assert_int_equal(*(uint64_t *)rig_page(guest, page), loop.nr_rounds);
	end_all(pool);
}

TEST(pages_that_the_host_will_not_move_stay_whole)
{
	struct pool *pool = POOL(.size_bytes = 64 * MIB, .nr_nodes = 2);
	struct guest *guest = written_guest(pool, GUEST_PAGES * PAGE_BYTES, 1);
	struct error error;
	uint64_t moved;

	host_fail(HOST_MOVE, ALWAYS);
	host_fail(HOST_COPY, ALWAYS);
	assert_int_not_equal(migrate_between_nodes(guest, 0, 1, &moved, NULL, &error), 0);
	host_fail_none();
	assert_int_equal(guest_resident_on(guest, BIT(0)), GUEST_PAGES);
	assert_true(pages_contain(guest, 0, GUEST_PAGES, 1));
	end_all(pool);
}

static bool interrupt(struct progress *progress, uint64_t done, uint64_t total)
{
	(void)progress, (void)done, (void)total;
	return false;
}

TEST(a_node_goes_offline_unless_interrupted_and_its_pages_return_with_it)
{
	struct pool *pool = POOL(.size_bytes = 64 * MIB, .nr_nodes = 2);
	struct guest *guest = GUEST(pool, 8 * MIB, .policy = { BUDDY_POLICY_PREFERRED, BIT(1) });
	struct error error;
	uint64_t moved;

	write_pages(guest, 0, PAGES(8 * MIB), 1);
	assert_int_equal(migrate_offline(pool, 1, &moved, &(struct progress){ interrupt }, &error),
			 -EINTR);
	assert_int_equal(pool->online, BIT(0) | BIT(1));
	assert_int_equal(migrate_offline(pool, 1, &moved, NULL, &error), 0);
	assert_int_equal(guest_resident_on(guest, BIT(1)), 0);
	assert_int_equal(migrate_online(pool, 1, &error), 0);
	wait_for(!guest_resident_on(guest, BIT(0)));
	assert_true(pages_contain(guest, 0, PAGES(8 * MIB), 1));
	end_all(pool);
}

TEST(a_pinned_guest_keeps_its_frames_and_its_node)
{
	struct pool *pool = POOL(.size_bytes = 64 * MIB, .nr_nodes = 2);
	struct guest *guest = GUEST(pool, 4 * MIB, .populate = true, .pin = true);
	struct error error;
	uint64_t moved;

	assert_int_equal(migrate_between_nodes(guest, 0, 1, &moved, NULL, &error), -EPERM);
	assert_int_equal(migrate_offline(pool, 0, &moved, NULL, &error), -EBUSY);
	expect_text(error.text, "pinned by guest");
	end_all(pool);
}

static uint64_t free_blocks(struct pool *pool)
{
	struct buddy_frame_info info;
	uint64_t count = 0;

	for (buddy_pfn_t pfn = 0; pool_next_block(pool, &pfn, pool_end_pfn(pool), &info);)
		count += info.state == BUDDY_FRAME_FREE ? BIT(info.order) / BLOCK_PAGES : 0;
	return count;
}

TEST(compaction_makes_whole_blocks_of_scattered_frames)
{
	struct pool *pool = POOL(.size_bytes = 32 * MIB);
	uint64_t moved, at_first = free_blocks(pool);
	struct guest *guest = written_guest(pool, 16 * MIB, 1);
	struct error error;

	for (uint64_t page = 0; page < PAGES(16 * MIB); page += 16)
		balloon_report_free(guest, guest_page(page), 12);
	assert_int_equal(pool_compact(pool, BIT(0), &moved, NULL, &error), 0);
	/* What is left of eight blocks fits in two, and one more for each end of the zones. */
	assert_in_range(at_first - free_blocks(pool), 2, 4);
	for (uint64_t page = 0; page < PAGES(16 * MIB); page += 16)
		assert_true(pages_contain(guest, page + 12, 4, 1));
	end_all(pool);
}

TEST(a_split_block_is_collapsed_once_it_is_full_again)
{
	struct pool *pool = POOL(.size_bytes = 32 * MIB);
	struct guest *guest = written_guest(pool, BLOCK_BYTES, 1);

	balloon_report_free(guest, guest_page(7), 1);
	assert_int_equal(pagemap_entry(guest, guest_page(0)).order, 0);
	write_pages(guest, 7, 1, 1);
	wait_for(pagemap_entry(guest, guest_page(0)).order == BLOCK_ORDER);
	assert_true(pages_contain(guest, 0, BLOCK_PAGES, 1));
	end_all(pool);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(no_write_is_lost_while_a_guest_moves_between_nodes),
		cmocka_unit_test(pages_that_the_host_will_not_move_stay_whole),
		cmocka_unit_test(
			a_node_goes_offline_unless_interrupted_and_its_pages_return_with_it),
		cmocka_unit_test(a_pinned_guest_keeps_its_frames_and_its_node),
		cmocka_unit_test(compaction_makes_whole_blocks_of_scattered_frames),
		cmocka_unit_test(a_split_block_is_collapsed_once_it_is_full_again),
	};

	kit_start(argc, argv);
	return cmocka_run_group_tests(tests, NULL, NULL);
}
