#include "mm/core/pressure.h"
#include "mm/reclaim/reclaim.h"
#include "tests/unit/mm/kit.h"

/* The linker's --wrap shows when the balloon policy's worker sleeps with no timer set. */
static struct worker *_Atomic policy;
static bool policy_is_waiting; /* under the worker's lock */

int __real_worker_start(struct worker *worker, const char *name, uint64_t (*run)(void *),
			void *context, struct error *error);
int __real_pthread_cond_wait(pthread_cond_t *cond, pthread_mutex_t *lock);

int __wrap_worker_start(struct worker *worker, const char *name, uint64_t (*run)(void *),
			void *context, struct error *error)
{
	if (!strcmp(name, "policy"))
		policy = worker;
	return __real_worker_start(worker, name, run, context, error);
}

int __wrap_pthread_cond_wait(pthread_cond_t *cond, pthread_mutex_t *lock)
{
	if (!policy || cond != &policy->changed)
		return __real_pthread_cond_wait(cond, lock);
	policy_is_waiting = true;
	int ret = __real_pthread_cond_wait(cond, lock);

	policy_is_waiting = false;
	return ret;
}

static bool policy_sleeps_until_woken(void)
{
	pthread_mutex_lock(&policy->lock);
	bool sleeps = policy_is_waiting && policy->due_ms == NEVER;

	pthread_mutex_unlock(&policy->lock);
	return sleeps;
}

TEST(a_whole_block_is_freed_at_once_and_part_of_one_by_a_flush)
{
	struct pool *pool = POOL(.size_bytes = 16 * MIB);
	struct guest *guest = written_guest(pool, 4 * MIB, 1);

	balloon_attach(guest, false, true);
	inflate(guest, BLOCK_PAGES - 10, BLOCK_PAGES + 10);
	assert_int_equal(guest_stat(guest, STAT_RESIDENT), BLOCK_PAGES);
	deflate(guest, BLOCK_PAGES - 10, 4);
	assert_true(balloon_needs_flush(guest));
	assert_int_equal(balloon_flush(guest), 6);
	assert_false(balloon_needs_flush(guest));
	assert_true(pages_contain(guest, 0, BLOCK_PAGES - 6, 1));
	end_all(pool);
}

TEST(a_write_before_deflating_is_kept_for_a_driver_that_does_not_tell_first)
{
	struct pool *pool = POOL(.size_bytes = 16 * MIB, .swap_bytes = 4 * MIB);
	struct guest *guest = written_guest(pool, BLOCK_BYTES, 1);

	balloon_attach(guest, false, false);
	inflate(guest, 5, 3);
	write_pages(guest, 5, 2, 42);
	balloon_flush(guest);
	inflate(guest, 8, BLOCK_PAGES - 8);
	inflate(guest, 0, 5);
	assert_int_equal(swap_out_block(guest, 0), 0);
	deflate(guest, 5, 3);
	assert_true(pages_contain(guest, 5, 2, 42));
	end_all(pool);
}

TEST(pages_that_are_repeated_or_do_not_exist_are_ignored)
{
	static const uint32_t pfns[] = { 3, 3, BLOCK_PAGES, UINT32_MAX, 3 };
	struct pool *pool = POOL(.size_bytes = 16 * MIB);
	struct guest *guest = written_guest(pool, BLOCK_BYTES, 1);

	balloon_attach(guest, false, true);
	balloon_deflate(guest, pfns, ARRAY_SIZE(pfns));
	balloon_inflate(guest, pfns, ARRAY_SIZE(pfns));
	assert_int_equal(guest_stat(guest, STAT_BALLOONED), 1);
	assert_int_equal(balloon_flush(guest), 1);
	end_all(pool);
}

TEST(a_reset_forgets_pages_that_have_not_been_taken)
{
	struct pool *pool = POOL(.size_bytes = 16 * MIB);
	struct guest *guest = written_guest(pool, BLOCK_BYTES, 1);

	balloon_attach(guest, false, true);
	inflate(guest, 0, 100);
	balloon_reset(guest);
	write_pages(guest, 0, 100, 2);
	assert_int_equal(balloon_flush(guest), 0);
	assert_true(pages_contain(guest, 0, 100, 2));
	end_all(pool);
}

TEST(a_size_that_the_user_sets_is_reached_in_both_directions)
{
	struct pool *pool = POOL(.size_bytes = 32 * MIB);
	struct driver driver = { .guest = written_guest(pool, 16 * MIB, 1), .step_pages = 256 };
	struct error error;

	driver_start(&driver);
	assert_int_equal(balloon_set_size(driver.guest, PAGES(5 * MIB), &error), 0);
	assert_int_equal(balloon_wait(driver.guest, NULL, &error), 0);
	assert_int_equal(guest_stat(driver.guest, STAT_RESIDENT), PAGES(5 * MIB));
	assert_int_equal(balloon_set_size(driver.guest, PAGES(16 * MIB), &error), 0);
	assert_int_equal(balloon_wait(driver.guest, NULL, &error), 0);
	assert_int_equal(guest_stat(driver.guest, STAT_BALLOONED), 0);
	driver_stop(&driver);
	end_all(pool);
}

TEST(a_target_that_deflation_has_left_behind_is_given_up)
{
	struct pool *pool = POOL(.size_bytes = 256 * MIB);
	struct guest *guest = GUEST(pool, 128 * MIB);
	struct error error;

	balloon_attach(guest, false, true);
	assert_int_equal(balloon_set_size(guest, PAGES(32 * MIB), &error), 0);
	inflate(guest, 0, balloon_read_target(guest));
	deflate(guest, 0, 2);
	wait_for(policy_sleeps_until_woken()); /* it has found the lowered target met */
	assert_true(balloon_status(guest).target > PAGES(32 * MIB));
	deflate(guest, 2, PAGES(64 * MIB));
	wait_for(balloon_status(guest).target == guest_stat(guest, STAT_BALLOONED));
	end_all(pool);
}

TEST(a_fault_in_a_full_pool_is_served_from_a_neighbours_balloon)
{
	struct pool *pool = POOL(.size_bytes = 64 * MIB);
	struct driver driver = { .guest = written_guest(pool, 56 * MIB, 1), .step_pages = 512 };

	driver_start(&driver);
	touch(GUEST(pool, 24 * MIB), 0, PAGES(24 * MIB));
	assert_true(guest_stat(driver.guest, STAT_BALLOONED) >= PAGES(16 * MIB));
	driver_stop(&driver);
	end_all(pool);
}

/* Keeps the node short, as a guest that goes on faulting would. */
static bool is_relieved(struct guest *hungry)
{
	struct pool *pool = guest_pool(hungry);

	pressure_note(pool, BIT(0), BUDDY_ZONE_MOVABLE);
	return !pressure_deficit(pool, 0);
}

/* The policy wants half of the pool free. The guest with more shares answers far sooner. */
static void expect_shares_to_count(uint64_t pool_bytes)
{
	uint64_t guest_bytes = pool_bytes / 32 * 15;
	struct pool *pool = POOL(.size_bytes = pool_bytes);
	struct driver heavy = { .guest = GUEST(pool, guest_bytes, .shares = 400, .populate = true),
				.step_pages = PAGES(64 * MIB) };
	struct driver light = { .guest = GUEST(pool, guest_bytes, .shares = 100, .populate = true),
				.step_pages = PAGES(2 * MIB),
				.step_ms = 4 };
	struct guest *hungry = GUEST(pool, pool_bytes);
	struct error error;

	assert_int_equal(tunable_set(pool, "reclaim_headroom_percent", "25", &error), 0);
	driver_start(&heavy);
	driver_start(&light);
	reclaim_watch(hungry);
	wait_for(is_relieved(hungry));
	driver_stop(&heavy);
	driver_stop(&light);

	uint64_t from_heavy = guest_stat(heavy.guest, STAT_BALLOONED);

	assert_in_range(guest_stat(light.guest, STAT_BALLOONED), 3 * from_heavy, 5 * from_heavy);
	end_all(pool);
}

TEST(four_times_the_shares_give_at_most_a_third_as_much)
{
	expect_shares_to_count(256 * MIB);
}

TEST(shares_count_when_many_steps_are_missing)
{
	expect_shares_to_count(768 * MIB);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_whole_block_is_freed_at_once_and_part_of_one_by_a_flush),
		cmocka_unit_test(
			a_write_before_deflating_is_kept_for_a_driver_that_does_not_tell_first),
		cmocka_unit_test(pages_that_are_repeated_or_do_not_exist_are_ignored),
		cmocka_unit_test(a_reset_forgets_pages_that_have_not_been_taken),
		cmocka_unit_test(a_size_that_the_user_sets_is_reached_in_both_directions),
		cmocka_unit_test(a_target_that_deflation_has_left_behind_is_given_up),
		cmocka_unit_test(a_fault_in_a_full_pool_is_served_from_a_neighbours_balloon),
		cmocka_unit_test(four_times_the_shares_give_at_most_a_third_as_much),
		cmocka_unit_test(shares_count_when_many_steps_are_missing),
	};

	kit_start(argc, argv);
	return cmocka_run_group_tests(tests, NULL, NULL);
}
