#include <sys/prctl.h>

#include "base/file.h"
#include "tests/unit/mm/kit.h"

#define SECRET 0x5a

/* An arena and a mapping of four blocks each, with no pool above them. */
struct bare {
	struct arena *arena;
	struct mapping *mapping;
	uint8_t *base;
};

static struct bare bare_create(bool prefault)
{
	struct error error;
	struct bare bare;

	assert_int_equal(arena_create(rig_backing, PAGES(8 * MIB), prefault, &bare.arena, &error),
			 0);
	assert_int_equal(mapping_create(bare.arena, 4, &bare.mapping, &error), 0);
	bare.base = mapping_base(bare.mapping);
	return bare;
}

static void bare_destroy(struct bare bare)
{
	host_fail_none();
	mapping_destroy(bare.mapping);
	arena_destroy(bare.arena);
}

static void leave_secret(struct arena *arena, buddy_pfn_t pfn, unsigned nr_frames)
{
	assert_int_equal(arena_prepare(arena, pfn, nr_frames, ARENA_ANY), 0);
	memset(arena_address(arena, pfn), SECRET, nr_frames * PAGE_BYTES);
	arena_retire(arena, pfn, nr_frames);
}

TEST(a_mask_has_runs_across_its_words)
{
	struct page_mask mask = mask_of(60, 70);
	unsigned sum = 0;

	mask_assign(&mask, 64, 1, false);
	mask_assign(&mask, 511, 1, true);
	assert_int_equal(mask_count(&mask), 70);
	for_each_mask_run(i, count, &mask)
		sum += i * count;
	assert_int_equal(sum, 60 * 4 + 65 * 65 + 511);
}

TEST(frames_come_as_zeros_however_many_of_them_were_idle)
{
	static const unsigned idle[] = { 1, 256, BLOCK_PAGES }, wanted[] = { 1, 300, BLOCK_PAGES };

	for (unsigned n = 0; n < 2 * 3 * 3; n++) {
		struct bare bare = bare_create(n % 2);
		struct run run = { { 0 }, 0, wanted[n / 6] };

		leave_secret(bare.arena, 0, idle[n / 2 % 3]);
		assert_int_equal(mapping_fill(bare.mapping, run, NULL), run.count);
		assert_true(all_bytes_are(bare.base, run.count * PAGE_BYTES, 0));

		leave_secret(bare.arena, BLOCK_PAGES, idle[n / 2 % 3]);
		assert_int_equal(arena_prepare(bare.arena, BLOCK_PAGES, run.count, ARENA_ZEROED),
				 0);
		assert_true(all_bytes_are(arena_address(bare.arena, BLOCK_PAGES),
					  run.count * PAGE_BYTES, 0));
		bare_destroy(bare);
	}
}

TEST(a_huge_page_that_another_frame_left_comes_as_zeros)
{
	struct bare bare = bare_create(false);
	struct run run = { { 0 }, 0, BLOCK_PAGES };

	leave_secret(bare.arena, BLOCK_PAGES, BLOCK_PAGES);
	assert_int_equal(mapping_fill(bare.mapping, run, NULL), BLOCK_PAGES);
	assert_true(all_bytes_are(bare.base, BLOCK_BYTES, 0));
	bare_destroy(bare);
}

TEST(a_refused_fill_leaves_no_data_for_the_next)
{
	uint8_t *data = must(aligned_alloc(PAGE_BYTES, BLOCK_BYTES));
	struct run run = { { 0 }, 0, BLOCK_PAGES };

	memset(data, SECRET, BLOCK_BYTES);
	for (unsigned n = 0; n < 4; n++) {
		struct bare bare = bare_create(n % 2);

		if (n / 2)
			leave_secret(bare.arena, 0, BLOCK_PAGES);
		host_fail(HOST_MOVE, ALWAYS);
		host_fail(HOST_COPY, ALWAYS);
		assert_int_equal(mapping_fill(bare.mapping, run, data), 0);
		host_fail_none();
		assert_int_equal(mapping_fill(bare.mapping, run, NULL), BLOCK_PAGES);
		assert_true(all_bytes_are(bare.base, BLOCK_BYTES, 0));
		bare_destroy(bare);
	}
	free(data);
}

TEST(idle_pages_go_back_to_the_host)
{
	struct bare bare = bare_create(false);

	leave_secret(bare.arena, 3, 100);
	wait_for(!arena_idle_frames(bare.arena));
	bare_destroy(bare);
}

static void expect_round_trips(void)
{
	static const struct run runs[] = { { { 5 }, 9, 40 },
					   { { BLOCK_PAGES }, BLOCK_PAGES, BLOCK_PAGES } };
	struct bare bare = bare_create(false);

	for (const struct run *run = runs; run < runs + ARRAY_SIZE(runs); run++) {
		uint8_t *bytes = bare.base + run->page.nr * PAGE_BYTES;
		size_t size = run->count * PAGE_BYTES;

		assert_int_equal(mapping_fill(bare.mapping, *run, NULL), run->count);
		memset(bytes, SECRET, size);
		assert_int_equal(mapping_detach(bare.mapping, *run), run->count);
		assert_true(all_bytes_are(arena_address(bare.arena, run->pfn), size, SECRET));
		assert_int_equal(mapping_attach(bare.mapping, *run), run->count);
		assert_false(arena_is_prepared(bare.arena, run->pfn));
		assert_true(all_bytes_are(bytes, size, SECRET));
	}
	bare_destroy(bare);
}

TEST(pages_keep_their_bytes_when_the_host_does_a_run_in_pieces)
{
	host_fail(HOST_CUT_SHORT, ALWAYS);
	expect_round_trips();
}

TEST(a_page_is_found_after_a_move_that_claims_failure_even_if_the_host_swapped_it)
{
	host_fail(HOST_MOVE_LIES, ALWAYS);
	host_fail(HOST_SWAPS, ALWAYS);
	expect_round_trips();
	assert_true(rig_backing == BACKING_COPY || host_nr_failures(HOST_MOVE_LIES));
}

static uint64_t host_huge_pages(void)
{
	char text[64];

	assert_true(
		file_read_line("/proc/self/smaps_rollup", "AnonHugePages:", text, sizeof(text)));
	return PAGES(strtoull(text, NULL, 10) * KIB);
}

static void wait_until_huge(struct guest *guest, uint64_t nr_pages)
{
	wait_for(guest_stat(guest, STAT_HUGE) == nr_pages && !pool_totals(guest_pool(guest)).idle);
	assert_int_equal(host_huge_pages(), nr_pages);
}

TEST(small_pages_from_the_host_are_counted_as_small_and_repaired)
{
	struct error error;

	if (host_check_huge_pages(&error))
		skip();

	struct pool *pool = POOL(.size_bytes = 32 * MIB);
	struct guest *guest = GUEST(pool, 8 * MIB);

	assert_int_equal(prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0), 0);
	write_pages(guest, 0, PAGES(4 * MIB), SECRET);
	assert_int_equal(guest_stat(guest, STAT_HUGE), 0);
	assert_int_equal(host_huge_pages(), 0);
	/* The second block leaves page tables behind, in the guest's range and in the arena. */
	deactivate_block(guest, 1);
	balloon_report_free(guest, guest_page(BLOCK_PAGES), BLOCK_PAGES);
	assert_int_equal(prctl(PR_SET_THP_DISABLE, 0, 0, 0, 0), 0);
	wait_until_huge(guest, BLOCK_PAGES);
	assert_true(pages_contain(guest, 0, BLOCK_PAGES, SECRET));

	write_pages(guest, BLOCK_PAGES, PAGES(6 * MIB), SECRET);
	wait_until_huge(guest, PAGES(8 * MIB));
	for (unsigned i = 0; i < 4; i++)
		deactivate_block(guest, i);
	assert_true(pages_contain(guest, 0, PAGES(8 * MIB), SECRET));
	wait_until_huge(guest, PAGES(8 * MIB));
	end_all(pool);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_mask_has_runs_across_its_words),
		cmocka_unit_test(frames_come_as_zeros_however_many_of_them_were_idle),
		cmocka_unit_test(a_huge_page_that_another_frame_left_comes_as_zeros),
		cmocka_unit_test(a_refused_fill_leaves_no_data_for_the_next),
		cmocka_unit_test(idle_pages_go_back_to_the_host),
		cmocka_unit_test(pages_keep_their_bytes_when_the_host_does_a_run_in_pieces),
		cmocka_unit_test(
			a_page_is_found_after_a_move_that_claims_failure_even_if_the_host_swapped_it),
		cmocka_unit_test(small_pages_from_the_host_are_counted_as_small_and_repaired),
	};

	kit_start(argc, argv);
	return cmocka_run_group_tests(tests, NULL, NULL);
}
