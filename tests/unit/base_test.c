#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#undef fail /* ours is another */

#include <unistd.h>

#include "base/bitmap.h"
#include "base/text.h"
#include "base/thread.h"

#define TEST(name) static void name(void **state __attribute__((unused)))
#define DEADLINE_MS 30000
#define HOUR_MS 3600000

TEST(a_bitmap_yields_its_members_in_order)
{
	static const uint64_t members[] = { 0, 63, 64, 199 };
	bitmap_word_t *bitmap = bitmap_create(200);
	size_t count = 0;

	assert_int_equal(bitmap_next(bitmap, 200, 0), 200);
	for (size_t i = 0; i < ARRAY_SIZE(members); i++)
		bitmap_assign(bitmap, members[i], true);
	for_each_member(bit, bitmap, 200) {
		assert_in_range(count, 0, ARRAY_SIZE(members) - 1);
		assert_int_equal(bit, members[count++]);
		bitmap_assign(bitmap, bit, false);
		assert_false(bitmap_test(bitmap, bit));
	}
	assert_int_equal(count, ARRAY_SIZE(members));
	free((void *)bitmap);
}

static pthread_mutex_t lock;

static void ask_about_lock(void *is_mine)
{
	*(bool *)is_mine = lock_is_mine(&lock);
}

TEST(a_lock_is_only_its_holders)
{
	struct thread other;
	struct error error;
	bool is_others = true;

	pthread_mutex_lock(&lock);
	assert_true(lock_is_mine(&lock));
	assert_int_equal(
		thread_start(&other, THREAD_CONTROL, "other", ask_about_lock, &is_others, &error),
		0);
	thread_join(&other);
	assert_false(is_others);
	pthread_mutex_unlock(&lock);
	assert_false(lock_is_mine(&lock));
}

static struct worker worker;
static _Atomic unsigned nr_runs;

/* The first run asks for a second, during which a request for a third arrives. */
static uint64_t count_run(void *context)
{
	unsigned run = ++nr_runs;

	if (run == 2)
		worker_schedule(context, 0);
	return run == 1 ? 1 : HOUR_MS;
}

static void wait_for_runs(unsigned count)
{
	for (uint64_t end_ms = now_ms() + DEADLINE_MS; nr_runs < count; usleep(1000))
		assert_true(now_ms() < end_ms);
}

TEST(a_worker_runs_at_the_earliest_request_and_loses_none)
{
	struct error error;

	assert_int_equal(worker_start(&worker, "test", count_run, &worker, &error), 0);
	wait_for_runs(3);
	worker_schedule(&worker, 10);
	worker_schedule(&worker, HOUR_MS);
	worker_schedule(&worker, NEVER);
	wait_for_runs(4);
	worker_stop(&worker);
	assert_int_equal(nr_runs, 4);
}

TEST(a_worker_that_never_started_can_be_stopped)
{
	worker_stop(&(struct worker){ 0 });
}

/* UINT64_MAX if it is refused. */
static uint64_t parsed(int (*parse)(const char *, uint64_t *, struct error *), const char *text)
{
	struct error error;
	uint64_t value;

	return parse(text, &value, &error) ? UINT64_MAX : value;
}

TEST(sizes_are_read_and_written_in_binary_units)
{
	static const char *const bad[] = { "", "-1", "1X", "1.2.3", "0x10", "9999999T" };

	assert_int_equal(parsed(parse_size, "512"), 512 * MIB);
	assert_int_equal(parsed(parse_size, "1.5 GiB"), 1536 * MIB);
	assert_int_equal(parsed(parse_size, "0.1k"), PAGE_BYTES);
	for (size_t i = 0; i < ARRAY_SIZE(bad); i++)
		assert_int_equal(parsed(parse_size, bad[i]), UINT64_MAX);
	assert_string_equal(SIZE_TEXT(0), "0 B");
	assert_string_equal(SIZE_TEXT(1536 * MIB), "1536 MiB");
	assert_string_equal(SIZE_TEXT(4608 * MIB), "4.5 GiB");
}

TEST(a_list_reads_back_as_it_was_written)
{
	static const char *const good[] = { "0", "0,2-3", "1-63" };
	static const char *const bad[] = { "", "64", "3-1", "1,", "1-" };

	for (size_t i = 0; i < ARRAY_SIZE(good); i++)
		assert_string_equal(LIST_TEXT(parsed(parse_list, good[i])), good[i]);
	for (size_t i = 0; i < ARRAY_SIZE(bad); i++)
		assert_int_equal(parsed(parse_list, bad[i]), UINT64_MAX);
}

TEST(a_number_must_be_whole_and_in_range)
{
	struct error error;
	uint64_t value;

	assert_int_equal(parse_number("0x10", 1, 16, &value, &error), 0);
	assert_int_equal(value, 16);
	assert_int_equal(parse_number("17", 1, 16, &value, &error), -EINVAL);
	assert_int_equal(parse_number("1.5", 1, 16, &value, &error), -EINVAL);
	assert_int_equal(parse_number("-1", 0, UINT64_MAX, &value, &error), -EINVAL);
}

TEST(only_a_near_name_is_suggested)
{
	struct suggestion suggestion = { .word = "ballono" };

	suggestion_offer(&suggestion, "migrate");
	assert_null(suggestion.best);
	suggestion_offer(&suggestion, "balloon");
	suggestion_offer(&suggestion, "ballast");
	assert_string_equal(suggestion.best, "balloon");
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_bitmap_yields_its_members_in_order),
		cmocka_unit_test(a_lock_is_only_its_holders),
		cmocka_unit_test(a_worker_runs_at_the_earliest_request_and_loses_none),
		cmocka_unit_test(a_worker_that_never_started_can_be_stopped),
		cmocka_unit_test(sizes_are_read_and_written_in_binary_units),
		cmocka_unit_test(a_list_reads_back_as_it_was_written),
		cmocka_unit_test(a_number_must_be_whole_and_in_range),
		cmocka_unit_test(only_a_near_name_is_suggested),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
