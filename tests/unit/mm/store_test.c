#include "mm/store/swap.h"
#include "mm/store/swap_file.h"
#include "tests/unit/mm/kit.h"

TEST(pages_come_back_from_swap_and_free_their_slots)
{
	struct pool *pool = POOL(.size_bytes = 16 * MIB, .swap_bytes = 4 * MIB);
	struct guest *guest = GUEST(pool, BLOCK_BYTES);

	for (unsigned page = 0; page < BLOCK_PAGES; page++)
		write_pages(guest, page, 1, page % 8);
	assert_int_equal(swap_out_block(guest, 0), 0);
	assert_int_equal(guest_stat(guest, STAT_RESIDENT), 0);
	assert_int_equal(pool_counter(pool, COUNT_swpout_zero), BLOCK_PAGES / 8);
	assert_int_equal(pool_totals(pool).swap_used, BLOCK_PAGES - BLOCK_PAGES / 8);
	expect_sound(pool);
	for (unsigned page = BLOCK_PAGES; page--;)
		assert_true(pages_contain(guest, page, 1, page % 8));
	expect_sound(pool); /* it waits for the last fault's neighbours */
	assert_int_equal(pool_totals(pool).swap_used, 0);
	end_all(pool);
}

TEST(pages_that_cannot_be_written_keep_their_frames)
{
	struct pool *pool = POOL(.size_bytes = 16 * MIB, .swap_bytes = 4 * MIB);
	struct guest *guest = written_guest(pool, BLOCK_BYTES, 1);

	host_fail(HOST_WRITE, ALWAYS);
	assert_int_equal(swap_out_block(guest, 0), -ENOSPC);
	assert_int_equal(pool_totals(pool).swap_used, 0);
	assert_true(pages_contain(guest, 0, BLOCK_PAGES, 1));
	end_all(pool);
}

TEST(after_swap_fills_within_a_block_the_next_guest_sees_only_zeros)
{
	for (int prefault = 0; prefault < 2; prefault++) {
		struct pool *pool =
			POOL(.size_bytes = 32 * MIB, .swap_bytes = MIB, .prefault = prefault);
		struct guest *first = written_guest(pool, BLOCK_BYTES + PAGE_BYTES, 0x5a);
		struct guest *next = GUEST(pool, 26 * MIB);

		assert_int_equal(swap_out_block(first, 0), -EDQUOT);
		assert_int_equal(guest_stat(first, STAT_SWAPPED), PAGES(MIB));
		assert_true(pages_contain(first, 0, 1, 0x5a));
		guest_destroy(first);
		assert_true(pages_contain(next, 0, PAGES(26 * MIB), 0));
		end_all(pool);
	}
}

TEST(a_window_is_stale_once_its_slot_has_been_used_again)
{
	_Alignas(4096) uint8_t buffer[PAGE_BYTES];
	struct swap_window window = { .data = buffer, .max_pages = 1 };
	struct pool *pool = POOL(.size_bytes = 16 * MIB, .swap_bytes = MIB);
	struct guest *guest = written_guest(pool, PAGE_BYTES, 1);

	assert_int_equal(swap_out_block(guest, 0), 0);
	struct block *block = block_lock(guest, 0);

	swap_read_window(guest, block, 0, 0, 1, &window);
	assert_int_equal(*swap_window_bytes(&window, block, 0), 1);
	block_unlock(block);
	write_pages(guest, 0, 1, 2);
	assert_int_equal(swap_out_block(guest, 0), 0);
	block_lock(guest, 0);
	assert_int_equal(entry_number(block_entry(block, 0)), window.first_slot);
	assert_int_equal(swap_window_count(&window, block, 0), 0);
	block_unlock(block);
	end_all(pool);
}

static void ignore_line(const char *text)
{
	(void)text;
}

TEST(a_file_that_is_in_use_or_is_not_ours_is_left_alone)
{
	static struct pool first, second;
	struct error error;

	first.config = second.config =
		(struct pool_config){ .swap_path = "file", .swap_bytes = MIB, .log = ignore_line };
	assert_int_equal(swap_create(&first, &error), 0);
	assert_int_equal(swap_create(&second, &error), -EBUSY);
	swap_destroy(&first);
	assert_int_equal(fclose(must(fopen("file", "wx"))), 0);
	assert_int_equal(swap_create(&second, &error), -EEXIST);
	assert_int_equal(unlink("file"), 0);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(pages_come_back_from_swap_and_free_their_slots),
		cmocka_unit_test(pages_that_cannot_be_written_keep_their_frames),
		cmocka_unit_test(after_swap_fills_within_a_block_the_next_guest_sees_only_zeros),
		cmocka_unit_test(a_window_is_stale_once_its_slot_has_been_used_again),
		cmocka_unit_test(a_file_that_is_in_use_or_is_not_ours_is_left_alone),
	};

	kit_start(argc, argv);
	return cmocka_run_group_tests(tests, NULL, NULL);
}
