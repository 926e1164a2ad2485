/* The five rules of mm/reclaim/reclaim.h, and working sets: one case for each way to break them. */
#include <malloc.h>

#include "tests/unit/mm/kit.h"

#define EIGHTH 480 /* bytes of noise in a page that packs 8:1 */
#define HALF (PAGE_BYTES / 2)

/* The linker's --wrap lets a test put the memory manager's clock forward, and count its locks. */
static _Atomic uint64_t skipped_ms, nr_locks_taken;

int __real_pthread_mutex_lock(pthread_mutex_t *lock);
uint64_t __real_now_ms(void);
bool __real_cond_wait_until(pthread_cond_t *cond, pthread_mutex_t *lock, uint64_t deadline_ms);

int __wrap_pthread_mutex_lock(pthread_mutex_t *lock)
{
	nr_locks_taken++;
	return __real_pthread_mutex_lock(lock);
}

uint64_t __wrap_now_ms(void)
{
	return __real_now_ms() + skipped_ms;
}

bool __wrap_cond_wait_until(pthread_cond_t *cond, pthread_mutex_t *lock, uint64_t deadline_ms)
{
	return __real_cond_wait_until(
		cond, lock, deadline_ms == NEVER ? NEVER : excess(deadline_ms, skipped_ms));
}

/* A guest, and a thread that goes through its pages. Set the members up to `hot_pages`. */
struct job {
	const char *name;
	uint64_t size_bytes, min_bytes;
	unsigned shares;
	size_t noise_bytes;
	unsigned nr_noisy; /* pages of each block that do not compress at all */
	bool all_equal;
	unsigned nr_reads;  /* passes after the one that writes */
	uint64_t hot_pages; /* its last ones, which it then keeps touching at random */

	struct guest *guest;
	struct events events;
	struct task task;
	_Atomic uint64_t nr_passes, nr_touches;
	_Atomic bool saw_wrong_page;
};

static void make_page(const struct job *job, void *bytes, uint64_t page)
{
	rig_make_page(bytes, job->all_equal ? 1 : (uint64_t)guest_id(job->guest) << 32 | page,
		      page % BLOCK_PAGES < job->nr_noisy ? PAGE_BYTES : job->noise_bytes);
}

static void job_main(void *argument)
{
	struct job *job = argument;
	struct guest *guest = job->guest;
	uint64_t nr_pages = PAGES(job->size_bytes), expected[PAGE_BYTES / sizeof(uint64_t)];
	unsigned seed = 1;

	for (; job->nr_passes <= job->nr_reads && !guest_is_dying(guest); job->nr_passes++) {
		for (uint64_t page = 0; page < nr_pages && !guest_is_dying(guest); page++) {
			make_page(job, job->nr_passes ? (void *)expected : rig_page(guest, page),
				  page);
			if (job->nr_passes &&
			    memcmp(expected, rig_page(guest, page), PAGE_BYTES) != 0)
				job->saw_wrong_page = !guest_is_dying(guest);
		}
	}
	for (; job->hot_pages && !guest_is_dying(guest); job->nr_touches++)
		guest_touch(rig_page(guest, nr_pages - 1 - rand_r(&seed) % job->hot_pages), 1);
}

static void job_create(struct pool *pool, struct job *job)
{
	struct guest_config config =
		rig_guest_config((struct guest_config){ .nr_pages = PAGES(job->size_bytes),
							.min_pages = PAGES(job->min_bytes),
							.shares = job->shares });

	snprintf(config.name, sizeof(config.name), "%s", job->name ? job->name : "job");
	job->guest = watched_guest_of(pool, config, &job->events);
}

static void job_start(struct pool *pool, struct job *job)
{
	if (!job->guest)
		job_create(pool, job);
	task_start(&job->task, job_main, job);
}

/* It must get to its end without ever being out of memory. */
static void job_finish(struct job *job)
{
	wait_for(job->task.done || job->events.count[GUEST_PAUSED] ||
		 job->events.count[GUEST_KILLED]);
	assert_string_equal(job->events.why_paused, "");
	assert_string_equal(job->events.why_killed, "");
	task_finish(&job->task);
	assert_false(job->saw_wrong_page);
}

static void job_run(struct pool *pool, struct job *job)
{
	job_start(pool, job);
	job_finish(job);
}

static void job_end(struct job *job)
{
	guest_set_dying(job->guest);
	task_finish(&job->task);
	assert_false(job->saw_wrong_page);
	guest_destroy(job->guest);
}

static struct pool *that_kills(struct pool *pool)
{
	struct error error;

	rig_expect_success(tunable_set(pool, "oom_action", "kill", &error), &error);
	return pool;
}

TEST(a_page_that_does_not_compress_does_not_shield_its_block)
{
	struct pool *pool = that_kills(POOL(32 * MIB, .compress = true));

	job_run(pool, &(struct job){ .size_bytes = 48 * MIB,
				     .noise_bytes = EIGHTH,
				     .nr_noisy = 1,
				     .nr_reads = 3 });
	end_all(pool);
}

TEST(the_store_works_after_a_deaf_balloon_has_taken_the_reserve)
{
	struct pool *pool = POOL(128 * MIB, .compress = true);
	struct job job = { .size_bytes = 192 * MIB, .noise_bytes = EIGHTH };
	struct error error;

	job_create(pool, &job);
	balloon_attach(job.guest, false, true);
	rig_expect_success(balloon_set_size(job.guest, PAGES(8 * MIB), &error), &error);
	job_run(pool, &job);
	assert_true(pool_counter(pool, COUNT_zswpout));
	end_all(pool);
}

/* The store has half of what is not guaranteed long before it has half of the pool. */
TEST(a_guarantee_does_not_let_the_store_squeeze_out_a_working_set)
{
	struct pool *pool = POOL(64 * MIB, .swap_bytes = 256 * MIB, .compress = true);
	struct job web = { .size_bytes = 80 * MIB,
			   .noise_bytes = HALF,
			   .hot_pages = PAGES(6 * MIB) };

	job_run(pool, &(struct job){ .size_bytes = 36 * MIB,
				     .min_bytes = 36 * MIB,
				     .noise_bytes = PAGE_BYTES });
	job_start(pool, &web);
	wait_for(web.nr_touches > 20 * web.hot_pages);
	assert_in_range(pool_counter(pool, COUNT_zswpin), 0, 2 * web.hot_pages);
	assert_true(pool_counter(pool, COUNT_zswpwb));
	job_end(&web);
	end_all(pool);
}

static void expect_help_from_balloon(struct guest *idle, uint64_t job_bytes)
{
	struct driver driver = { .guest = idle, .step_pages = 256, .step_ms = 1 };

	driver_start(&driver);
	job_run(guest_pool(idle),
		&(struct job){ .size_bytes = job_bytes, .nr_noisy = BLOCK_PAGES });
	driver_stop(&driver);
	assert_true(guest_stat(idle, STAT_BALLOONED));
	end_all(guest_pool(idle));
}

TEST(balloons_are_asked_for_stored_pages)
{
	struct guest *idle = filled_guest(POOL(128 * MIB, .compress = true), 110 * MIB, 1, HALF);

	store_all(idle);
	expect_help_from_balloon(idle, 85 * MIB);
}

TEST(balloons_are_asked_for_swapped_pages)
{
	struct guest *idle = written_guest(POOL(64 * MIB, .swap_bytes = 56 * MIB), 56 * MIB, 1);

	for (uint64_t index = 0; index < idle->nr_blocks; index++)
		assert_int_equal(swap_out_block(idle, index), 0);
	expect_help_from_balloon(idle, 80 * MIB);
}

static void expect_only_the_hog_killed(struct pool *pool, struct job *bystander, size_t noise_bytes)
{
	struct job hog = { .name = "hog", .size_bytes = GIB, .noise_bytes = noise_bytes };

	job_run(that_kills(pool), bystander);
	if (pool_has_store(pool))
		store_all(bystander->guest);
	job_start(pool, &hog);
	wait_for(pool_counter(pool, COUNT_oom_kill));
	assert_string_equal(bystander->events.why_killed, "");
	expect_text(hog.events.why_killed, "ended as the largest guest");
	job_end(&hog);
	assert_int_equal(pool_counter(pool, COUNT_oom_kill), 1);
	end_all(pool);
}

TEST(a_guest_is_not_killed_for_pages_that_share_one_frame)
{
	expect_only_the_hog_killed(
		POOL(32 * MIB, .dedup = true),
		&(struct job){ .size_bytes = 64 * MIB, .noise_bytes = 16, .all_equal = true },
		3300);
}

TEST(a_guest_is_not_killed_for_pages_that_pack_into_nearly_nothing)
{
	expect_only_the_hog_killed(POOL(32 * MIB, .compress = true),
				   &(struct job){ .size_bytes = 64 * MIB, .noise_bytes = 16 },
				   3300);
}

TEST(a_guest_is_not_killed_within_its_guarantee)
{
	expect_only_the_hog_killed(POOL(32 * MIB, .swap_bytes = 2 * MIB),
				   &(struct job){ .size_bytes = 20 * MIB,
						  .min_bytes = 20 * MIB,
						  .noise_bytes = PAGE_BYTES },
				   PAGE_BYTES);
}

TEST(swap_that_a_kill_has_emptied_is_used_at_once)
{
	struct pool *pool = that_kills(POOL(32 * MIB, .swap_bytes = 64 * MIB));
	struct job big = { .size_bytes = 80 * MIB, .min_bytes = 18 * MIB, .nr_noisy = BLOCK_PAGES };
	struct job job = { .size_bytes = 50 * MIB, .nr_noisy = BLOCK_PAGES };

	job_run(pool, &big);
	job_start(pool, &job);
	wait_for(big.events.count[GUEST_KILLED]);
	guest_destroy(big.guest);
	job_finish(&job);
	expect_text(big.events.why_killed, "with 80 MiB");
	expect_text(big.events.why_killed, "Swap: 64 MiB of 64 MiB used. Guaranteed or pinned: 18");
	expect_text(big.events.why_killed, "make --swap larger");
	end_all(pool);
}

static uint64_t nr_passes(struct pool *pool)
{
	const char *name;
	uint64_t value, sum = 0;

	for (unsigned index = 0; (name = buddy_counter_at(pool->buddy, index, &value)); index++)
		if (strstr(name, "allocstall"))
			sum += value;
	return sum;
}

/*
 * Work is counted in the pages that the store is offered and refuses. A pass over a large pool
 * takes minutes, so what reclaim knows of them must not expire.
 */
TEST(a_verdict_takes_about_one_try_of_each_page)
{
	struct pool *pool = POOL(256 * MIB, .compress = true);
	struct job job = {
		.name = "hog", .size_bytes = 512 * MIB, .noise_bytes = EIGHTH, .nr_noisy = 400
	};

	job_start(pool, &job);
	wait_for(job.events.count[GUEST_PAUSED]);
	for (unsigned minute = 0; minute < 3; minute++) {
		uint64_t before = nr_passes(pool);

		skipped_ms += 60000;
		wait_for(nr_passes(pool) > before + 1);
	}
	assert_int_equal(job.events.count[GUEST_PAUSED], 1);
	assert_in_range(pool_counter(pool, COUNT_zswpout_reject), PAGES(200 * MIB),
			PAGES(256 * MIB) * 3 / 2);
	/* Nothing that could shrink is left, but for the block that it has got to. */
	assert_in_range(guest_stat(job.guest, STAT_RESIDENT) * 112 / 400, 1,
			guest_stat(job.guest, STAT_STORED) + BLOCK_PAGES);
	expect_text(job.events.why_paused, "paused until there is some. Largest guests: hog 25");
	expect_text(job.events.why_paused, ". Store: ");
	expect_text(job.events.why_paused, "next time add --swap");
	job_end(&job);
	end_all(pool);
}

/* Work is counted in locks taken, which must be far fewer than the pool has blocks. */
TEST(a_paused_pool_does_next_to_no_work)
{
	struct pool *pool = POOL(512 * MIB, .compress = true);
	struct job job = { .size_bytes = GIB, .noise_bytes = EIGHTH, .nr_noisy = 400 };
	uint64_t fewest = UINT64_MAX;

	job_start(pool, &job);
	wait_for(job.events.count[GUEST_PAUSED]);
	/* The other workers may still be busy during the first passes. */
	for (unsigned n = 0; n < 40 && fewest > 128; n++) {
		uint64_t passes = nr_passes(pool), locks = nr_locks_taken;

		wait_for(nr_passes(pool) >= passes + 2);
		passes = nr_passes(pool) - passes;
		fewest = (nr_locks_taken - locks) / MAX(passes, 1);
	}
	assert_in_range(fewest, 1, 128);
	assert_true(guest_is_paused_for_memory(job.guest));
	job_end(&job);
	end_all(pool);
}

TEST(writeback_that_frees_no_frame_is_not_done)
{
	struct pool *pool = POOL(32 * MIB, .swap_bytes = 96 * MIB, .dedup = true);
	struct job idle = { .size_bytes = 96 * MIB, .noise_bytes = 16, .all_equal = true };

	job_run(pool, &idle);
	store_all(idle.guest);
	job_run(pool, &(struct job){ .size_bytes = 100 * MIB, .noise_bytes = HALF });
	assert_int_equal(guest_stat(idle.guest, STAT_SWAPPED), 0);
	end_all(pool);
}

TEST(pages_that_guests_share_are_written_back_for_all_of_them)
{
	struct pool *pool = POOL(32 * MIB, .swap_bytes = 128 * MIB, .dedup = true);
	struct guest *guests[2];

	for (size_t i = 0; i < ARRAY_SIZE(guests); i++)
		store_all(guests[i] = filled_guest(pool, 8 * MIB, 1, HALF));
	filled_guest(pool, 64 * MIB, 2, HALF);
	for (size_t i = 0; i < ARRAY_SIZE(guests); i++)
		assert_int_equal(guest_stat(guests[i], STAT_SWAPPED), PAGES(8 * MIB));
	for (size_t i = 0; i < ARRAY_SIZE(guests); i++)
		verify(guests[i], PAGES(8 * MIB), 1, HALF);
	end_all(pool);
}

TEST(a_snapshot_that_hangs_delays_only_its_clone)
{
	struct pool *pool = POOL(32 * MIB, .compress = true);
	struct guest *original = filled_guest(pool, 8 * MIB, 1, EIGHTH);
	struct saved_memory snapshot = save(original);
	struct guest *clone = GUEST(pool, 8 * MIB, .snapshot = &snapshot);
	struct toucher toucher;

	guest_destroy(original);
	verify(clone, PAGES(6 * MIB), 1, EIGHTH);
	host_stall(HOST_READ, true);
	job_run(pool, &(struct job){ .size_bytes = 64 * MIB, .noise_bytes = EIGHTH });
	wait_for(host_nr_waiting(HOST_READ));
	/* Nor does a fault of its own hold up the queue for frames. */
	touch_start(&toucher, clone, PAGES(6 * MIB), 1);
	job_run(pool, &(struct job){ .size_bytes = 32 * MIB, .noise_bytes = EIGHTH });
	host_stall(HOST_READ, false);
	task_finish(&toucher.task);
	verify(clone, PAGES(6 * MIB), 1, EIGHTH);
	end_all(pool);
	rig_discard(&snapshot);
}

TEST(a_killed_clone_that_is_stuck_in_a_read_still_gives_up_its_frames)
{
	struct pool *pool = POOL(32 * MIB, .compress = true);
	struct guest *original = filled_guest(pool, 24 * MIB, 1, EIGHTH);
	struct saved_memory snapshot = save(original);
	struct guest *clone = GUEST(pool, 24 * MIB, .snapshot = &snapshot);
	struct toucher toucher;

	guest_destroy(original);
	verify(clone, PAGES(20 * MIB), 1, EIGHTH);
	host_stall(HOST_READ, true);
	touch_start(&toucher, clone, PAGES(23 * MIB), 1);
	wait_for(host_nr_waiting(HOST_READ));
	guest_set_dying(clone);
	job_run(pool, &(struct job){ .size_bytes = 20 * MIB, .nr_noisy = BLOCK_PAGES });
	host_stall(HOST_READ, false);
	task_finish(&toucher.task);
	end_all(pool);
	rig_discard(&snapshot);
}

struct reader {
	struct task task;
	const uint8_t *start;
};

#define NR_READERS 200
#define READER_BYTES (256 * KIB)

static void read_share(void *reader)
{
	guest_touch(((struct reader *)reader)->start, READER_BYTES);
}

/* So many that its fault thread has to wait for a frame itself. */
TEST(a_clone_drops_pages_however_many_of_its_faults_wait)
{
	static struct reader readers[NR_READERS];
	struct pool *pool = POOL(.size_bytes = 64 * MIB);
	struct saved_memory snapshot = save(written_guest(pool, NR_READERS * READER_BYTES, 1));

	end_all(pool);
	pool = POOL(.size_bytes = 16 * MIB);

	struct guest *clone = GUEST(pool, NR_READERS * READER_BYTES, .snapshot = &snapshot);

	host_stall(HOST_READ, true);
	for (unsigned n = 0; n < NR_READERS; n++) {
		readers[n].start = rig_page(clone, n * PAGES(READER_BYTES));
		task_start(&readers[n].task, read_share, &readers[n]);
	}
	host_stall(HOST_READ, false);
	for (unsigned n = 0; n < NR_READERS; n++)
		task_finish(&readers[n].task);
	assert_int_equal(pool_counter(pool, COUNT_oom_pause), 0);
	end_all(pool);
	rig_discard(&snapshot);
}

static size_t heap_bytes(void)
{
	struct mallinfo2 heap = mallinfo2();

	return heap.uordblks + heap.hblkhd;
}

/* The small guest is stored last, so the handles that stay are the highest. */
TEST(the_stores_index_shrinks_when_a_large_guest_has_left)
{
	struct pool *pool = POOL(32 * MIB, .dedup = true);
	struct guest *small = filled_guest(pool, 2 * MIB, 1, 16);
	size_t before = heap_bytes();
	struct guest *large = filled_guest(pool, 256 * MIB, 2, 16);

	store_all(large);
	store_all(small);
	assert_true(heap_bytes() > before + MIB);
	guest_destroy(large);
	wait_for(heap_bytes() < before + 128 * KIB);
	verify(small, PAGES(2 * MIB), 1, 16);
	end_all(pool);
}

static uint64_t nr_absent(const struct guest *guest)
{
	return guest_stat(guest, STAT_STORED) + guest_stat(guest, STAT_SWAPPED);
}

/* On a busy host it can lose a block while it is not running, so this is an average. */
static void expect_working_set_beside_a_stream(struct pool *pool)
{
	struct job hot = { .size_bytes = 8 * MIB, .noise_bytes = 900, .hot_pages = PAGES(8 * MIB) };
	struct job stream = { .size_bytes = 96 * MIB, .noise_bytes = 400, .nr_reads = 2 };
	uint64_t nr_samples = 0, sum = 0;

	job_start(pool, &hot);
	wait_for(hot.nr_touches);
	job_start(pool, &stream);
	wait_for((nr_samples++, sum += nr_absent(hot.guest), stream.task.done));
	job_finish(&stream);
	assert_in_range(sum / nr_samples, 0, hot.hot_pages / 20);
	job_end(&hot);
	end_all(pool);
}

TEST(a_working_set_stays_out_of_the_store_beside_a_stream)
{
	expect_working_set_beside_a_stream(POOL(32 * MIB, .compress = true));
}

TEST(a_working_set_stays_out_of_swap_beside_a_stream)
{
	expect_working_set_beside_a_stream(POOL(32 * MIB, .swap_bytes = 128 * MIB));
}

TEST(of_two_idle_guests_the_one_with_fewer_shares_gives_more)
{
	struct pool *pool = POOL(96 * MIB, .compress = true);
	struct job favoured = { .size_bytes = 32 * MIB, .noise_bytes = 16, .shares = 10000 };
	struct job other = { .size_bytes = 32 * MIB, .noise_bytes = 16 };

	job_run(pool, &favoured);
	job_run(pool, &other);
	job_run(pool, &(struct job){ .size_bytes = 44 * MIB, .nr_noisy = BLOCK_PAGES });
	assert_true(nr_absent(other.guest) > 2 * nr_absent(favoured.guest));
	end_all(pool);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_page_that_does_not_compress_does_not_shield_its_block),
		cmocka_unit_test(the_store_works_after_a_deaf_balloon_has_taken_the_reserve),
		cmocka_unit_test(a_guarantee_does_not_let_the_store_squeeze_out_a_working_set),
		cmocka_unit_test(balloons_are_asked_for_stored_pages),
		cmocka_unit_test(balloons_are_asked_for_swapped_pages),
		cmocka_unit_test(a_guest_is_not_killed_for_pages_that_share_one_frame),
		cmocka_unit_test(a_guest_is_not_killed_for_pages_that_pack_into_nearly_nothing),
		cmocka_unit_test(a_guest_is_not_killed_within_its_guarantee),
		cmocka_unit_test(swap_that_a_kill_has_emptied_is_used_at_once),
		cmocka_unit_test(a_verdict_takes_about_one_try_of_each_page),
		cmocka_unit_test(a_paused_pool_does_next_to_no_work),
		cmocka_unit_test(writeback_that_frees_no_frame_is_not_done),
		cmocka_unit_test(pages_that_guests_share_are_written_back_for_all_of_them),
		cmocka_unit_test(a_snapshot_that_hangs_delays_only_its_clone),
		cmocka_unit_test(a_killed_clone_that_is_stuck_in_a_read_still_gives_up_its_frames),
		cmocka_unit_test(a_clone_drops_pages_however_many_of_its_faults_wait),
		cmocka_unit_test(the_stores_index_shrinks_when_a_large_guest_has_left),
		cmocka_unit_test(a_working_set_stays_out_of_the_store_beside_a_stream),
		cmocka_unit_test(a_working_set_stays_out_of_swap_beside_a_stream),
		cmocka_unit_test(of_two_idle_guests_the_one_with_fewer_shares_gives_more),
	};

	/* mallinfo2() counts only one arena. */
	mallopt(M_ARENA_MAX, 1);
	kit_start(argc, argv);
	return cmocka_run_group_tests(tests, NULL, NULL);
}
