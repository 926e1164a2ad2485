#include "mm/inspect/report.h"
#include "mm/store/swap_file.h"
#include "tests/unit/mm/kit.h"

#define SWAPPED_PAGES 4

static struct guest *swapped_guest(struct pool *pool)
{
	struct guest *guest = written_guest(pool, SWAPPED_PAGES * PAGE_BYTES, 1);

	assert_int_equal(swap_out_block(guest, 0), 0);
	expect_sound(pool);
	return guest;
}

TEST(check_finds_a_stray_host_page_in_the_arena)
{
	struct pool *pool = POOL(.size_bytes = 16 * MIB);

	*arena_address(pool->arena, BLOCK_PAGES) = 1;
	expect_unsound(pool, "has a host page");
	pool_destroy(pool);
}

TEST(check_finds_data_in_a_frame_that_passes_for_cleared)
{
	struct pool *pool = POOL(.size_bytes = 16 * MIB, .prefault = true);

	*arena_address(pool->arena, BLOCK_PAGES) = 1;
	expect_unsound(pool, "passes for cleared");
	pool_destroy(pool);
}

TEST(check_finds_a_leaked_swap_slot)
{
	_Alignas(4096) uint8_t page[PAGE_BYTES] = { 1 };
	struct pool *pool = POOL(.size_bytes = 16 * MIB, .swap_bytes = MIB);
	uint32_t slot;

	swapped_guest(pool);
	assert_int_equal(swap_store(pool, page, 1, &slot), 1);
	expect_unsound(pool, "is in no map");
	swap_free(pool, slot);
	end_all(pool);
}

static entry_t exchange_entry(struct guest *guest, entry_t entry)
{
	struct block *block = block_lock(guest, 0);
	entry_t old = block->pages[0];

	block->pages[0] = entry;
	block_unlock(block);
	return old;
}

TEST(check_finds_a_swap_slot_that_two_pages_use)
{
	struct pool *pool = POOL(.size_bytes = 16 * MIB, .swap_bytes = MIB);
	struct guest *first = swapped_guest(pool), *second = swapped_guest(pool);
	entry_t own = exchange_entry(second, first->blocks[0].pages[0]);

	expect_unsound(pool, "does not own its swap slot");
	exchange_entry(second, own);
	end_all(pool);
}

TEST(check_finds_a_swap_file_that_has_been_cut)
{
	struct pool *pool = POOL(.size_bytes = 16 * MIB, .swap_bytes = MIB);
	struct guest *guest = swapped_guest(pool);

	/* With its header, the file is a page longer than this. */
	assert_int_equal(truncate("swap", SWAPPED_PAGES * PAGE_BYTES), 0);
	expect_unsound(pool, "cut short");
	guest_destroy(guest);
	end_all(pool);
}

struct busy {
	struct task task;
	struct guest *guest;
	_Atomic bool stopping;
};

static void fault_and_free(void *argument)
{
	struct busy *busy = argument;

	for (uint64_t page = 0; !busy->stopping; page = (page + 97) % PAGES(8 * MIB)) {
		balloon_report_free(busy->guest, guest_page(page), 1);
		write_pages(busy->guest, page, 1, 1);
	}
}

static void miscount(struct guest *guest, int nr_pages)
{
	pthread_mutex_lock(&guest->stats_lock);
	guest->stats[STAT_SWAPPED] += nr_pages;
	pthread_mutex_unlock(&guest->stats_lock);
}

TEST(check_judges_the_totals_of_a_busy_guest_every_time)
{
	struct pool *pool = POOL(.size_bytes = 32 * MIB);
	struct busy busy = { .guest = written_guest(pool, 8 * MIB, 1) };

	task_start(&busy.task, fault_and_free, &busy);
	for (unsigned n = 0; n < 20; n++) {
		uint64_t nr_faults = pool_counter(pool, COUNT_pgfault);

		wait_for(pool_counter(pool, COUNT_pgfault) > nr_faults);
		expect_sound(pool);
		miscount(busy.guest, 1);
		expect_unsound(pool, "totals differ");
		miscount(busy.guest, -1);
	}
	busy.stopping = true;
	task_finish(&busy.task);
	end_all(pool);
}

struct snapshot {
	uint64_t stats[NR_STATS], counters[NR_COUNTERS], nr_idle;
	struct page_mask mapped[8];
};

static void take_snapshot(struct guest *guest, struct snapshot *snapshot)
{
	for (unsigned stat = 0; stat < NR_STATS; stat++)
		snapshot->stats[stat] = guest_stat(guest, stat);
	for (unsigned counter = 0; counter < NR_COUNTERS; counter++)
		snapshot->counters[counter] = pool_counter(guest->pool, counter);
	for (unsigned i = 0; i < ARRAY_SIZE(snapshot->mapped); i++)
		snapshot->mapped[i] = mapping_resident_pages(guest->mapping, i);
	snapshot->nr_idle = arena_idle_frames(guest->pool->arena);
}

TEST(reports_change_nothing)
{
	static json_t *(*const reports[])(struct buddy *) = {
		report_buddyinfo, report_pagetypeinfo, report_zoneinfo,
		report_numastat,  report_extfrag,      report_zonelists,
		report_trace,     report_vmstat,       report_meminfo,
	};
	struct pool *pool = POOL(.size_bytes = 64 * MIB, .swap_bytes = 4 * MIB, .prefault = true);
	struct guest *guest = GUEST(pool, 16 * MIB);
	struct snapshot before, after;
	struct pagemap_totals totals;
	struct error error;
	uint8_t byte;

	/* A block in each state: swapped, inactive, partly ballooned, active and untouched. */
	assert_int_equal(guest_stat(guest, STAT_RESIDENT), 0);
	write_pages(guest, 0, PAGES(8 * MIB), 1);
	assert_int_equal(swap_out_block(guest, 0), 0);
	deactivate_block(guest, 1);
	balloon_attach(guest, false, true);
	inflate(guest, PAGES(4 * MIB), 10);

	take_snapshot(guest, &before);
	for (size_t i = 0; i < ARRAY_SIZE(reports); i++)
		json_decref(reports[i](pool_buddy(pool)));
	pagemap_count(guest, guest_page(0), PAGES(16 * MIB), &totals);
	assert_int_equal(totals.resident, PAGES(6 * MIB));
	assert_int_equal(totals.swapped, BLOCK_PAGES);
	assert_int_equal(pool_totals(pool).ballooned, 10);
	for (uint64_t i = 0; i < guest->nr_blocks; i++) {
		assert_int_equal(pagemap_entry(guest, guest_page(i * BLOCK_PAGES)).resident,
				 i && i < 4);
		assert_int_equal(guest_read(guest, i * BLOCK_BYTES, &byte, 1, &error), 0);
		assert_int_equal(byte, i < 4);
	}
	expect_sound(pool);
	take_snapshot(guest, &after);
	assert_memory_equal(&before, &after, sizeof(before));
	end_all(pool);
}

TEST(a_tunable_keeps_its_value_when_a_new_one_is_refused)
{
	struct pool *pool = POOL(.size_bytes = 16 * MIB);
	struct error error;

	assert_int_equal(tunable_set(pool, "vm.OOM_action", "Kill", &error), 0);
	assert_int_equal(tunable_set(pool, "oom_action", "ignore", &error), -EINVAL);
	assert_int_equal(tunable_set(pool, "oom_acton", "pause", &error), -ENOENT);
	expect_text(error.text, "did you mean oom_action");
	assert_string_equal(tunable_get(pool, "oom_action").text, "kill");
	end_all(pool);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(check_finds_a_stray_host_page_in_the_arena),
		cmocka_unit_test(check_finds_data_in_a_frame_that_passes_for_cleared),
		cmocka_unit_test(check_finds_a_leaked_swap_slot),
		cmocka_unit_test(check_finds_a_swap_slot_that_two_pages_use),
		cmocka_unit_test(check_finds_a_swap_file_that_has_been_cut),
		cmocka_unit_test(check_judges_the_totals_of_a_busy_guest_every_time),
		cmocka_unit_test(reports_change_nothing),
		cmocka_unit_test(a_tunable_keeps_its_value_when_a_new_one_is_refused),
	};

	kit_start(argc, argv);
	return cmocka_run_group_tests(tests, NULL, NULL);
}
