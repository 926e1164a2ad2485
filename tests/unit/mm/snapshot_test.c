#include "mm/store/snapshot.h"
#include "tests/unit/mm/kit.h"

#define GUEST_PAGES (4 * BLOCK_PAGES)

/* Every eighth page is zeros. */
static uint8_t byte_of(uint64_t page)
{
	return page % 8;
}

static struct saved_memory make_snapshot(void)
{
	struct pool *pool = POOL(.size_bytes = 32 * MIB);
	struct guest *guest = GUEST(pool, GUEST_PAGES * PAGE_BYTES);

	for (uint64_t page = 0; page < GUEST_PAGES; page++)
		write_pages(guest, page, 1, byte_of(page));

	struct saved_memory memory = save(guest);

	end_all(pool);
	return memory;
}

static void expect_as_saved(struct guest *guest, uint64_t first, uint64_t end)
{
	for (uint64_t page = first; page < end; page++)
		assert_true(pages_contain(guest, page, 1, byte_of(page)));
}

static unsigned drop_clean(struct guest *guest, uint64_t index)
{
	deactivate_block(guest, index);

	struct block *block = block_lock(guest, index);
	unsigned count = snapshot_drop_clean(guest, block, false);

	pages_activate(guest, block, &ALL_PAGES);
	block_unlock(block);
	return count;
}

TEST(the_neighbours_of_an_untouched_page_are_not_taken_for_zeros)
{
	struct saved_memory memory = make_snapshot();
	struct pool *pool = POOL(.size_bytes = 32 * MIB);
	struct guest *clone = GUEST(pool, GUEST_PAGES * PAGE_BYTES, .snapshot = &memory);

	assert_int_equal(guest_stat(clone, STAT_SAVED), GUEST_PAGES / 8 * 7);
	for (uint64_t page = 0; page < GUEST_PAGES; page += 8)
		assert_true(pages_contain(clone, page, 1, 0));
	expect_sound(pool);
	expect_as_saved(clone, 0, GUEST_PAGES);
	end_all(pool);
	rig_discard(&memory);
}

TEST(only_pages_that_equal_the_files_are_dropped)
{
	struct saved_memory memory = make_snapshot();
	struct pool *pool = POOL(.size_bytes = 32 * MIB);
	struct guest *clone =
		GUEST(pool, GUEST_PAGES * PAGE_BYTES, .snapshot = &memory, .populate = true);

	rig_page(clone, 1)[PAGE_BYTES - 1] = 9;
	write_pages(clone, 2, 1, 0);
	write_pages(clone, 8, 1, 9);
	assert_int_equal(drop_clean(clone, 0), BLOCK_PAGES - 2);
	expect_sound(pool);
	assert_int_equal(rig_page(clone, 1)[PAGE_BYTES - 1], 9);
	assert_true(pages_contain(clone, 2, 1, 0) && pages_contain(clone, 8, 1, 9));
	expect_as_saved(clone, 9, GUEST_PAGES);

	assert_int_equal(ftruncate(memory.fd, 0), 0);
	assert_int_equal(drop_clean(clone, 1), BLOCK_PAGES / 8);
	expect_as_saved(clone, 9, GUEST_PAGES);
	end_all(pool);
	rig_discard(&memory);
}

TEST(a_clone_is_saved_with_what_it_has_not_touched_and_without_what_it_has_given_up)
{
	struct saved_memory memory = make_snapshot();
	struct pool *pool = POOL(.size_bytes = 32 * MIB, .swap_bytes = 4 * MIB);
	struct guest *clone = GUEST(pool, GUEST_PAGES * PAGE_BYTES, .snapshot = &memory);

	write_pages(clone, 3, 1, 9);
	assert_int_equal(swap_out_block(clone, 0), 0);
	inflate(clone, 1, 1);
	balloon_report_free(clone, guest_page(2), 1);

	struct saved_memory second = save(clone);
	struct guest *next = GUEST(pool, GUEST_PAGES * PAGE_BYTES, .snapshot = &second);

	assert_int_equal(guest_stat(next, STAT_BALLOONED), 1);
	assert_true(pages_contain(next, 0, 3, 0) && pages_contain(next, 3, 1, 9));
	expect_as_saved(next, 4, GUEST_PAGES);
	end_all(pool);
	rig_discard(&memory);
	rig_discard(&second);
}

TEST(a_page_from_another_place_of_the_file_does_not_pass)
{
	struct saved_memory memory = make_snapshot();
	struct pool *pool = POOL(.size_bytes = 32 * MIB);
	struct guest *clone = GUEST(pool, GUEST_PAGES * PAGE_BYTES, .snapshot = &memory);
	struct error error;
	uint8_t byte;

	memory.blocks[1].offset = memory.blocks[0].offset;
	assert_int_equal(guest_read(clone, PAGE_BYTES, &byte, 1, &error), 0);
	assert_int_equal(guest_read(clone, BLOCK_BYTES + PAGE_BYTES, &byte, 1, &error), -EBADMSG);
	end_all(pool);
	rig_discard(&memory);
}

TEST(pages_that_watched_clones_no_longer_touch_are_no_longer_fetched)
{
	struct saved_memory memory = make_snapshot();
	struct pool *pool = POOL(.size_bytes = 32 * MIB);

	for (unsigned start = 0; start < 34; start++) {
		struct guest *clone = GUEST(pool, GUEST_PAGES * PAGE_BYTES, .snapshot = &memory);

		assert_int_equal(pagemap_entry(clone, guest_page(3)).resident,
				 start % 16 && start < 32);
		assert_int_equal(pagemap_entry(clone, guest_page(99)).resident,
				 start % 16 && start > 16);
		expect_as_saved(clone, start ? 99 : 3, start ? 100 : 4);
		guest_destroy(clone);
	}
	end_all(pool);
	rig_discard(&memory);
}

TEST(a_fault_that_waits_for_memory_is_served_from_the_reserve_once_that_is_lent)
{
	struct pool *pool = POOL(.size_bytes = 16 * MIB);
	struct guest *guest = GUEST(pool, BLOCK_BYTES);
	struct toucher toucher;

	hog_guest(pool);
	touch_start(&toucher, guest, 0, 1);
	wait_for(guest_is_paused_for_memory(guest));
	guest_lend_reserve(guest, 1);
	task_finish(&toucher.task);
	assert_int_equal(guest_stat(guest, STAT_RESIDENT), 1);
	end_all(pool);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(the_neighbours_of_an_untouched_page_are_not_taken_for_zeros),
		cmocka_unit_test(only_pages_that_equal_the_files_are_dropped),
		cmocka_unit_test(
			a_clone_is_saved_with_what_it_has_not_touched_and_without_what_it_has_given_up),
		cmocka_unit_test(a_page_from_another_place_of_the_file_does_not_pass),
		cmocka_unit_test(pages_that_watched_clones_no_longer_touch_are_no_longer_fetched),
		cmocka_unit_test(
			a_fault_that_waits_for_memory_is_served_from_the_reserve_once_that_is_lent),
	};

	kit_start(argc, argv);
	return cmocka_run_group_tests(tests, NULL, NULL);
}
