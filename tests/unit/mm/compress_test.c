/* The store, as guests and reclaim use it. */
#include "tests/unit/mm/kit.h"

#include "mm/store/store.h"

#define HALF (PAGE_BYTES / 2)

static void set_idle_seconds(struct pool *pool)
{
	struct error error;

	rig_expect_success(tunable_set(pool, "idle_seconds", "1", &error), &error);
}

TEST(stored_pages_take_few_frames_and_come_back_as_huge_pages)
{
	struct pool *pool = POOL(64 * MIB, .compress = true);
	struct guest *guest = filled_guest(pool, 16 * MIB, 1, 1024);
	uint64_t word, expected = *(uint64_t *)rig_page(guest, 9);
	struct error error;

	assert_int_equal(store_all(guest), PAGES(16 * MIB));
	assert_in_range(pool_totals(pool).store_frames, PAGES(4 * MIB), PAGES(4 * MIB) * 9 / 8);
	rig_expect_success(guest_read(guest, 9 * PAGE_BYTES, &word, sizeof(word), &error), &error);
	assert_true(word == expected && !guest_stat(guest, STAT_RESIDENT));
	expect_sound(pool);
	verify(guest, PAGES(16 * MIB), 1, 1024);
	assert_in_range(pool_counter(pool, COUNT_zswpfault), 8, 40);
	assert_int_equal(pool_totals(pool).store_frames, 0);
	wait_for(guest_stat(guest, STAT_HUGE) == PAGES(16 * MIB));
	end_all(pool);
}

TEST(scattered_faults_take_single_pages_and_leave_no_holes)
{
	struct pool *pool = POOL(64 * MIB, .compress = true);
	struct guest *guest = filled_guest(pool, 8 * MIB, 1, HALF);

	store_all(guest);

	uint64_t nr_frames = pool_totals(pool).store_frames;

	for (uint64_t page = 1; page < PAGES(8 * MIB); page += 2)
		guest_touch(rig_page(guest, page), 1);
	assert_int_equal(guest_stat(guest, STAT_RESIDENT), PAGES(4 * MIB));
	assert_in_range(pool_totals(pool).store_frames, nr_frames / 2 - 2, nr_frames / 2 + 2);
	verify(guest, PAGES(8 * MIB), 1, HALF);
	end_all(pool);
}

TEST(equal_pages_are_kept_once_and_a_write_stays_private)
{
	struct pool *pool = POOL(64 * MIB, .dedup = true);
	struct guest *first = filled_guest(pool, 4 * MIB, 1, PAGE_BYTES);
	struct guest *second = filled_guest(pool, 4 * MIB, 1, PAGE_BYTES);

	store_all(first);
	store_all(second);
	assert_int_equal(pool_totals(pool).store_frames, PAGES(4 * MIB));
	fill(first, PAGES(4 * MIB), 2, HALF);
	expect_sound(pool);
	guest_destroy(first);
	verify(second, PAGES(4 * MIB), 1, PAGE_BYTES);
	end_all(pool);
}

TEST(equal_hashes_never_merge_unequal_pages)
{
	struct pool *pool = POOL(64 * MIB, .dedup = true);
	struct guest *guests[3];

	host_fail(HOST_HASH, ALWAYS);
	for (unsigned i = 0; i < 3; i++)
		store_all(guests[i] = filled_guest(pool, 2 * MIB, i % 2, 64));
	assert_int_equal(pool_totals(pool).stored_unique, PAGES(4 * MIB));
	for (unsigned i = 0; i < 3; i++)
		verify(guests[i], PAGES(2 * MIB), i % 2, 64);
	end_all(pool);
}

TEST(pages_that_do_not_compress_stay_huge_and_zeros_take_no_room)
{
	struct pool *pool = POOL(64 * MIB, .compress = true);
	struct guest *guest = filled_guest(pool, 6 * MIB, 1, PAGE_BYTES);

	write_pages(guest, 0, 8, 0);
	write_pages(guest, PAGES(4 * MIB), PAGES(2 * MIB), 0);
	assert_int_equal(store_all(guest), PAGES(2 * MIB));
	assert_int_equal(pool_totals(pool).store_frames, 0);
	assert_int_equal(pool_counter(pool, COUNT_thp_split_page), 0);
	assert_int_equal(guest_stat(guest, STAT_INACTIVE), 0);
	end_all(pool);
}

TEST(a_pool_keeps_more_than_its_size_even_behind_pages_that_do_not_compress)
{
	struct pool *pool = POOL(160 * MIB, .compress = true);
	struct guest *noisy = filled_guest(pool, 100 * MIB, 1, PAGE_BYTES);
	struct guest *guest = filled_guest(pool, 200 * MIB, 2, 512);

	verify(guest, PAGES(200 * MIB), 2, 512);
	verify(noisy, PAGES(100 * MIB), 1, PAGE_BYTES);
	assert_int_equal(pool_counter(pool, COUNT_oom_pause), 0);
	end_all(pool);
}

TEST(a_shortage_finds_equal_pages_that_do_not_compress)
{
	struct pool *pool = POOL(48 * MIB, .dedup = true);
	struct guest *guests[6];

	for (size_t i = 0; i < ARRAY_SIZE(guests); i++)
		guests[i] = filled_guest(pool, 12 * MIB, 1, PAGE_BYTES);
	for (size_t i = 0; i < ARRAY_SIZE(guests); i++)
		verify(guests[i], PAGES(12 * MIB), 1, PAGE_BYTES);
	end_all(pool);
}

TEST(a_full_store_writes_back_its_oldest_pages)
{
	struct pool *pool = POOL(32 * MIB, .swap_bytes = 128 * MIB, .compress = true);
	struct guest *guest = filled_guest(pool, 40 * MIB, 1, 256);

	assert_int_equal(pool_counter(pool, COUNT_pswpout), 0);

	struct guest *later = filled_guest(pool, 80 * MIB, 2, HALF);

	assert_true(pool_counter(pool, COUNT_zswpwb) && guest_stat(later, STAT_STORED));
	assert_int_equal(guest_stat(guest, STAT_SWAPPED), PAGES(40 * MIB));
	verify(guest, PAGES(40 * MIB), 1, 256);
	verify(later, PAGES(80 * MIB), 2, HALF);
	end_all(pool);
}

static void fill_all(void *guest)
{
	fill(guest, guest_config(guest)->nr_pages, 2, HALF);
}

TEST(without_swap_a_full_store_pauses_the_guest_and_loses_nothing)
{
	struct pool *pool = POOL(32 * MIB, .compress = true);
	struct guest *other = filled_guest(pool, 40 * MIB, 1, HALF), *guest = GUEST(pool, 40 * MIB);
	struct task filler;

	task_start(&filler, fill_all, guest);
	wait_for(guest_is_paused_for_memory(guest));
	expect_sound(pool);
	guest_destroy(other);
	task_finish(&filler);
	verify(guest, PAGES(40 * MIB), 2, HALF);
	end_all(pool);
}

/* As a guest does that needs its code, stack and page tables for each write. */
static void fill_with_noise(void *guest)
{
	const unsigned nr_hot = 4;

	for (uint64_t page = nr_hot * BLOCK_PAGES; page < guest_config(guest)->nr_pages; page++) {
		rig_make_page(rig_page(guest, page), page, PAGE_BYTES);
		for (bool all_there = false; !all_there;) {
			all_there = true;
			for (unsigned i = 0; i < nr_hot; i++)
				*rig_page(guest, i * BLOCK_PAGES) = 1;
			for (unsigned i = 0; i < nr_hot; i++)
				all_there &=
					pagemap_entry(guest, guest_page(i * BLOCK_PAGES)).resident;
		}
	}
}

TEST(a_guest_is_paused_rather_than_left_to_thrash)
{
	struct pool *pool = POOL(32 * MIB, .compress = true);
	struct guest *other = filled_guest(pool, 16 * MIB, 1, PAGE_BYTES);
	struct guest *guest = GUEST(pool, 28 * MIB);
	struct task filler;

	task_start(&filler, fill_with_noise, guest);
	wait_for(guest_is_paused_for_memory(guest));
	guest_destroy(other);
	task_finish(&filler);
	end_all(pool);
}

TEST(the_store_counts_when_the_largest_guest_is_chosen)
{
	struct pool *pool = POOL(32 * MIB, .compress = true);
	struct events events;
	struct guest *large = watched_guest(pool, 40 * MIB, &events);
	struct task filler;
	struct error error;

	assert_int_equal(tunable_set(pool, "oom_action", "kill", &error), 0);
	fill(large, PAGES(40 * MIB), 1, HALF);
	store_all(large);
	task_start(&filler, fill_with_noise, GUEST(pool, 24 * MIB));
	wait_for(events.count[GUEST_KILLED]);
	guest_destroy(large);
	task_finish(&filler);
	assert_int_equal(pool_counter(pool, COUNT_oom_kill), 1);
	end_all(pool);
}

TEST(a_crowded_store_has_balloons_take_stored_pages)
{
	struct pool *pool = POOL(64 * MIB, .compress = true);
	struct driver driver = { .guest = filled_guest(pool, 80 * MIB, 1, HALF),
				 .step_pages = 256,
				 .step_ms = 1 };

	store_all(driver.guest);
	driver_start(&driver);
	filled_guest(pool, 32 * MIB, 2, PAGE_BYTES);
	driver_stop(&driver);
	assert_true(guest_stat(driver.guest, STAT_BALLOONED));
	end_all(pool);
}

TEST(its_frames_keep_to_a_guests_nodes_and_are_moved_by_offline_and_compaction)
{
	struct pool *pool = POOL(64 * MIB, 2, .dedup = true);
	struct guest *bound = GUEST(pool, 8 * MIB, .policy = { BUDDY_POLICY_BIND, BIT(1) });
	struct guest *unbound = filled_guest(pool, 8 * MIB, 1, HALF);
	struct guest *between = filled_guest(pool, 8 * MIB, 2, 3000);
	struct error error;
	uint64_t nr_moved;

	fill(bound, PAGES(8 * MIB), 1, HALF);
	store_all(unbound);
	store_all(between);
	store_all(bound);
	assert_in_range(store_frames_in(pool, BIT(1), BUDDY_ZONE_MOVABLE), PAGES(4 * MIB),
			PAGES(5 * MIB));
	rig_expect_success(migrate_offline(pool, 0, &nr_moved, NULL, &error), &error);
	assert_int_equal(store_frames_in(pool, BIT(0), BUDDY_ZONE_MOVABLE), 0);
	guest_destroy(between);
	rig_expect_success(pool_compact(pool, BIT(1), &nr_moved, NULL, &error), &error);
	assert_true(nr_moved);
	verify(bound, PAGES(8 * MIB), 1, HALF);
	verify(unbound, PAGES(8 * MIB), 1, HALF);
	end_all(pool);
}

TEST(what_a_guest_keeps_using_stays_resident_page_by_page)
{
	struct pool *pool = POOL(64 * MIB, .compress = true);
	struct guest *guest = filled_guest(pool, 8 * MIB, 1, 512);
	const uint64_t nr_hot = PAGES(4 * MIB) / 16;

	set_idle_seconds(pool);
	for (uint64_t end_ms = now_ms() + DEADLINE_MS;
	     guest_stat(guest, STAT_STORED) < PAGES(8 * MIB) - nr_hot; usleep(1000)) {
		assert_true(now_ms() < end_ms);
		for (uint64_t page = 0; page < nr_hot; page++)
			guest_touch(rig_page(guest, 16 * page), 1);
	}
	for (uint64_t page = 0; page < nr_hot; page++)
		guest_touch(rig_page(guest, 16 * page), 1);
	assert_int_equal(guest_stat(guest, STAT_RESIDENT), nr_hot);
	verify(guest, PAGES(8 * MIB), 1, 512);
	end_all(pool);
}

TEST(minimum_and_pinned_memory_stay)
{
	struct pool *pool = POOL(64 * MIB, .compress = true);
	struct guest *guarded = GUEST(pool, 8 * MIB, .min_pages = PAGES(4 * MIB));
	struct guest *pinned = GUEST(pool, 4 * MIB, .pin = true, .populate = true);
	struct error error;
	uint64_t nr_pages;

	fill(guarded, PAGES(8 * MIB), 1, 512);
	assert_int_equal(store_all(guarded), PAGES(4 * MIB));
	assert_int_equal(idle_store_guest(pinned, &nr_pages, NULL, &error), -EPERM);
	end_all(pool);
}

TEST(pages_stay_when_the_host_gives_the_store_no_memory)
{
	struct pool *pool = POOL(64 * MIB, .compress = true);
	struct guest *guest = filled_guest(pool, 2 * MIB, 1, HALF);

	host_fail(HOST_COPY, ALWAYS);
	assert_int_equal(store_all(guest), 0);
	host_fail_none();
	verify(guest, PAGES(2 * MIB), 1, HALF);
	end_all(pool);
}

TEST(check_recounts_references)
{
	struct pool *pool = POOL(64 * MIB, .dedup = true);
	struct guest *guest = written_guest(pool, 2 * MIB, 1);
	struct store_request request = { .placement = { 1, 0, BUDDY_ZONE_MOVABLE } };
	uint8_t page[PAGE_BYTES];
	uint32_t handle;

	store_all(guest);
	assert_int_equal(store_put(pool, &request, memset(page, 1, sizeof(page)), &handle), 0);
	expect_unsound(pool, "counts 513 references, but has 512");
	store_free(pool, handle);
	end_all(pool);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(stored_pages_take_few_frames_and_come_back_as_huge_pages),
		cmocka_unit_test(scattered_faults_take_single_pages_and_leave_no_holes),
		cmocka_unit_test(equal_pages_are_kept_once_and_a_write_stays_private),
		cmocka_unit_test(equal_hashes_never_merge_unequal_pages),
		cmocka_unit_test(pages_that_do_not_compress_stay_huge_and_zeros_take_no_room),
		cmocka_unit_test(
			a_pool_keeps_more_than_its_size_even_behind_pages_that_do_not_compress),
		cmocka_unit_test(a_shortage_finds_equal_pages_that_do_not_compress),
		cmocka_unit_test(a_full_store_writes_back_its_oldest_pages),
		cmocka_unit_test(without_swap_a_full_store_pauses_the_guest_and_loses_nothing),
		cmocka_unit_test(
			its_frames_keep_to_a_guests_nodes_and_are_moved_by_offline_and_compaction),
		cmocka_unit_test(a_guest_is_paused_rather_than_left_to_thrash),
		cmocka_unit_test(the_store_counts_when_the_largest_guest_is_chosen),
		cmocka_unit_test(a_crowded_store_has_balloons_take_stored_pages),
		cmocka_unit_test(what_a_guest_keeps_using_stays_resident_page_by_page),
		cmocka_unit_test(minimum_and_pinned_memory_stay),
		cmocka_unit_test(pages_stay_when_the_host_gives_the_store_no_memory),
		cmocka_unit_test(check_recounts_references),
	};

	kit_start(argc, argv);
	return cmocka_run_group_tests(tests, NULL, NULL);
}
