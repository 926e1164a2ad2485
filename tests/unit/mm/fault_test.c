#include "mm/core/pressure.h"
#include "mm/fault/around.h"
#include "mm/reclaim/evict.h"
#include "mm/store/swap.h"
#include "tests/unit/mm/kit.h"

#define IMAGE_BYTES (6 * MIB)
#define IMAGE_BYTE 0x11

static void touch_block(struct guest *guest, uint64_t index)
{
	write_pages(guest, index * BLOCK_PAGES, 1, 1);
}

static uint64_t resident_blocks(const struct guest *guest)
{
	return guest_stat(guest, STAT_RESIDENT) / BLOCK_PAGES;
}

TEST(faults_in_order_are_served_ahead_within_bounds)
{
	struct pool *pool = POOL(.size_bytes = 256 * MIB);
	struct guest *guest = GUEST(pool, 180 * MIB + PAGE_BYTES);

	for (uint64_t n = 1; n <= 90; n++) {
		touch_block(guest, n - 1);
		assert_in_range(resident_blocks(guest), n, n + MIN(n / 8, AROUND_MAX_BLOCKS - 1));
	}
	assert_int_equal(guest_stat(guest, STAT_RESIDENT), PAGES(180 * MIB));
	assert_in_range(pool_counter(pool, COUNT_pgfault), 1, 30);
	end_all(pool);
}

TEST(scattered_faults_get_nothing_ahead)
{
	struct pool *pool = POOL(.size_bytes = 128 * MIB);
	struct guest *guest = GUEST(pool, 96 * MIB);

	for (uint64_t n = 0; n < 20; n++)
		touch_block(guest, 2 * n);
	assert_int_equal(resident_blocks(guest), 20);
	end_all(pool);
}

TEST(an_overcommitted_pool_serves_nothing_ahead)
{
	struct pool *pool = POOL(.size_bytes = 128 * MIB);
	struct guest *guest = GUEST(pool, 256 * MIB);

	for (uint64_t n = 1; n <= 20; n++) {
		touch_block(guest, n - 1);
		assert_int_equal(resident_blocks(guest), n);
	}
	end_all(pool);
}

TEST(fault_around_passes_over_ballooned_blocks)
{
	struct pool *pool = POOL(.size_bytes = 128 * MIB);
	struct guest *guest = GUEST(pool, 64 * MIB);

	balloon_attach(guest, false, true);
	inflate(guest, PAGES(34 * MIB), PAGES(30 * MIB));
	for (uint64_t n = 0; n < 17; n++)
		touch_block(guest, n);
	assert_int_equal(resident_blocks(guest), 17);
	end_all(pool);
}

static void expect_touch_to_kill(struct guest *guest, struct events *events, const char *why)
{
	struct toucher toucher;

	touch_start(&toucher, guest, 0, 1);
	wait_for(events->count[GUEST_KILLED]);
	expect_text(events->why_killed, why);
	assert_false(toucher.task.done);
	guest_set_dying(guest);
	task_finish(&toucher.task);
	guest_destroy(guest);
}

TEST(a_block_that_the_host_will_not_map_can_be_read_and_a_touch_kills_the_guest)
{
	struct pool *pool = POOL(.size_bytes = 16 * MIB);
	struct events events;
	struct guest *guest = watched_guest(pool, BLOCK_BYTES, &events);
	uint8_t bytes[2 * PAGE_BYTES];
	struct error error;

	write_pages(guest, 0, BLOCK_PAGES, 1);
	deactivate_block(guest, 0);
	host_fail(HOST_MOVE, ALWAYS);
	host_fail(HOST_COPY, ALWAYS);
	assert_int_equal(guest_read(guest, 100, bytes, sizeof(bytes), &error), 0);
	assert_true(all_bytes_are(bytes, sizeof(bytes), 1));
	assert_int_equal(guest_stat(guest, STAT_INACTIVE), BLOCK_PAGES);
	assert_int_equal(events.count[GUEST_KILLED], 0);
	expect_touch_to_kill(guest, &events, "the host refused");
	end_all(pool);
}

TEST(a_fault_waits_for_a_host_that_has_no_page)
{
	struct pool *pool = POOL(.size_bytes = 16 * MIB);
	struct events events;
	struct guest *guest = watched_guest(pool, PAGE_BYTES, &events);
	struct toucher toucher;
	uint64_t before = host_nr_failures(HOST_COPY);

	host_fail(HOST_COPY, ALWAYS);
	touch_start(&toucher, guest, 0, 1);
	/* More often than a page that cannot be mapped is tried. */
	wait_for(host_nr_failures(HOST_COPY) > before + 20);
	host_fail(HOST_COPY, 0);
	task_finish(&toucher.task);
	assert_true(pages_contain(guest, 0, 1, TOUCH_BYTE));
	assert_int_equal(events.count[GUEST_KILLED], 0);
	end_all(pool);
}

TEST(a_page_that_cannot_be_read_back_kills_the_guest)
{
	struct pool *pool = POOL(.size_bytes = 16 * MIB, .swap_bytes = MIB);
	struct events events;
	struct guest *guest = watched_guest(pool, PAGE_BYTES, &events);

	write_pages(guest, 0, 1, 1);
	assert_int_equal(swap_out_block(guest, 0), 0);
	host_fail(HOST_READ, ALWAYS);
	expect_touch_to_kill(guest, &events, "swap file");
	end_all(pool);
}

TEST(nobody_waits_for_a_bounce_buffer)
{
	struct pool *pool = POOL(.size_bytes = 32 * MIB);
	struct error error;
	void *last = NULL;

	assert_int_equal(bounce_attach(pool, &error), 0);
	for (void *buffer; (buffer = bounce_get(pool)); last = buffer)
		memset(buffer, 1, BOUNCE_BYTES);
	assert_non_null(last);
	assert_int_equal(pool_counter(pool, COUNT_bounce_wait), 1);
	bounce_put(pool, last);
	assert_ptr_equal(bounce_get(pool), last);
	bounce_detach(pool);
	end_all(pool);
}

TEST(a_slow_swap_read_delays_no_other_fault)
{
	struct pool *pool = POOL(.size_bytes = 16 * MIB, .swap_bytes = 4 * MIB);
	struct guest *guest = GUEST(pool, 4 * MIB);
	struct toucher slow;

	write_pages(guest, 0, 100, 1);
	assert_int_equal(swap_out_block(guest, 0), 0);
	host_stall(HOST_READ, true);
	touch_start(&slow, guest, 0, 1);
	wait_for(host_nr_waiting(HOST_READ));
	touch(guest, 200, BLOCK_PAGES); /* in the same block, and in the next */
	assert_false(slow.task.done);
	host_stall(HOST_READ, false);
	task_finish(&slow.task);
	assert_true(pages_contain(guest, 0, 1, TOUCH_BYTE) && pages_contain(guest, 1, 99, 1));
	end_all(pool);
}

struct eviction {
	struct task task;
	struct guest *guest;
	pthread_mutex_t *_Atomic block_lock; /* set once the eviction holds it */
	_Atomic bool may_write;
};

static void evict_first_block(void *argument)
{
	struct eviction *eviction = argument;
	struct block *block = block_lock(eviction->guest, 0);
	int failure;

	eviction->block_lock = &block->lock;
	while (!eviction->may_write)
		usleep(1000);
	swap_out(eviction->guest, block, &failure);
	block_unlock(block);
}

/* A touch of the block comes either during the write, or between the lock and the write. */
static void expect_faults_during_a_write(bool touched_early)
{
	struct pool *pool = POOL(.size_bytes = 16 * MIB, .swap_bytes = 4 * MIB);
	struct guest *guest = GUEST(pool, 4 * MIB);
	struct eviction eviction = { .guest = guest, .may_write = !touched_early };
	struct toucher slow;

	write_pages(guest, 0, BLOCK_PAGES, 1);
	deactivate_block(guest, 0);
	host_stall(HOST_WRITE, true);
	task_start(&eviction.task, evict_first_block, &eviction);
	wait_for(touched_early ? eviction.block_lock != NULL : host_nr_waiting(HOST_WRITE));

	uint64_t nr_faults = pool_counter(pool, COUNT_pgfault);

	touch_start(&slow, guest, 0, 1);
	wait_for(pool_counter(pool, COUNT_pgfault) > nr_faults);
	eviction.may_write = true;
	wait_for(host_nr_waiting(HOST_WRITE));
	touch(guest, BLOCK_PAGES, 1);
	assert_false(slow.task.done);
	host_stall(HOST_WRITE, false);
	task_finish(&eviction.task);
	task_finish(&slow.task);
	assert_true(pages_contain(guest, 0, 1, TOUCH_BYTE) && pages_contain(guest, 1, 511, 1));
	end_all(pool);
}

TEST(a_slow_swap_write_delays_no_fault_in_another_block)
{
	expect_faults_during_a_write(false);
}

static int load_image(void *guest, struct error *error)
{
	uint8_t *image = memset(zalloc(IMAGE_BYTES), IMAGE_BYTE, IMAGE_BYTES);
	int ret = guest_write(guest, 0, image, IMAGE_BYTES, error);

	free(image);
	return ret;
}

/* Reclaim and the neighbour go first, as they would if the image came from a slow disk. */
static int load_image_late(void *guest, struct error *error)
{
	struct pool *pool = guest_pool(guest);

	for (unsigned n = 0; pool_has_swap(pool) && n < 2; n++) {
		while (evict(pool, BIT(0), BUDDY_ZONE_MOVABLE, NULL))
			;
	}
	wait_for(!pressure_spare_for(guest));
	return load_image(guest, error);
}

static void expect_restart_beside_a_hungry_neighbour(uint64_t ballooned_bytes, uint64_t swap_bytes)
{
	struct pool *pool = POOL(.size_bytes = 32 * MIB, .swap_bytes = swap_bytes);
	struct guest *guest = written_guest(pool, 16 * MIB, 1), *neighbour = GUEST(pool, 64 * MIB);
	uint8_t bytes[PAGE_BYTES];
	struct toucher hungry;
	struct error error;

	rig_expect_success(load_image(guest, &error), &error);
	balloon_attach(guest, false, true);
	assert_int_equal(balloon_set_size(guest, PAGES(16 * MIB - ballooned_bytes), &error), 0);
	inflate(guest, 0, PAGES(ballooned_bytes));
	touch_start(&hungry, neighbour, 0, PAGES(64 * MIB));
	wait_for(guest_is_paused_for_memory(neighbour));
	rig_expect_success(guest_restart(guest, load_image_late, guest, &error), &error);
	/* Or a guest that keeps resetting could hold memory that reclaim cannot take. */
	assert_true(guest_stat(guest, STAT_RESIDENT) <= PAGES(IMAGE_BYTES + BLOCK_BYTES));
	for (uint64_t address = 0; address < 16 * MIB; address += PAGE_BYTES) {
		assert_int_equal(guest_read(guest, address, bytes, PAGE_BYTES, &error), 0);
		assert_true(
			all_bytes_are(bytes, PAGE_BYTES, address < IMAGE_BYTES ? IMAGE_BYTE : 0));
	}
	guest_set_dying(neighbour);
	task_finish(&hungry.task);
	end_all(pool);
}

TEST(a_guest_restarts_in_a_full_pool)
{
	expect_restart_beside_a_hungry_neighbour(0, 0);
}

TEST(a_guest_restarts_in_a_full_pool_when_the_loaders_pages_were_ballooned)
{
	expect_restart_beside_a_hungry_neighbour(IMAGE_BYTES, 0);
}

TEST(a_guest_restarts_when_the_swap_file_is_full_too)
{
	expect_restart_beside_a_hungry_neighbour(0, MIB);
}

static int expect_room_for_the_image(void *guest, struct error *error)
{
	assert_true(guest_stat(guest, STAT_RESIDENT) >= PAGES(IMAGE_BYTES));
	return load_image(guest, error);
}

/* Through the linker's --wrap, a stalled write goes on once this thread asks for this lock. */
static __thread pthread_mutex_t *lock_that_ends_the_write;

int __real_pthread_mutex_lock(pthread_mutex_t *lock);

int __wrap_pthread_mutex_lock(pthread_mutex_t *lock)
{
	if (lock == lock_that_ends_the_write) {
		lock_that_ends_the_write = NULL;
		host_stall(HOST_WRITE, false);
	}
	return __real_pthread_mutex_lock(lock);
}

TEST(a_restart_keeps_enough_frames_though_an_eviction_is_under_way)
{
	struct pool *pool = POOL(.size_bytes = 32 * MIB, .swap_bytes = 4 * MIB);
	struct guest *guest = written_guest(pool, 16 * MIB, 1);
	struct eviction eviction = { .guest = guest, .may_write = true };
	struct error error;

	GUEST(pool, 64 * MIB); /* so that the pool is overcommitted */
	rig_expect_success(load_image(guest, &error), &error);
	deactivate_block(guest, 0);
	host_stall(HOST_WRITE, true);
	task_start(&eviction.task, evict_first_block, &eviction);
	wait_for(host_nr_waiting(HOST_WRITE));
	lock_that_ends_the_write = eviction.block_lock;
	rig_expect_success(guest_restart(guest, expect_room_for_the_image, guest, &error), &error);
	task_finish(&eviction.task);
	end_all(pool);
}

TEST(a_fault_just_before_a_slow_swap_write_delays_no_other)
{
	expect_faults_during_a_write(true);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(faults_in_order_are_served_ahead_within_bounds),
		cmocka_unit_test(scattered_faults_get_nothing_ahead),
		cmocka_unit_test(an_overcommitted_pool_serves_nothing_ahead),
		cmocka_unit_test(fault_around_passes_over_ballooned_blocks),
		cmocka_unit_test(
			a_block_that_the_host_will_not_map_can_be_read_and_a_touch_kills_the_guest),
		cmocka_unit_test(a_fault_waits_for_a_host_that_has_no_page),
		cmocka_unit_test(a_page_that_cannot_be_read_back_kills_the_guest),
		cmocka_unit_test(nobody_waits_for_a_bounce_buffer),
		cmocka_unit_test(a_slow_swap_read_delays_no_other_fault),
		cmocka_unit_test(a_slow_swap_write_delays_no_fault_in_another_block),
		cmocka_unit_test(a_guest_restarts_in_a_full_pool),
		cmocka_unit_test(
			a_guest_restarts_in_a_full_pool_when_the_loaders_pages_were_ballooned),
		cmocka_unit_test(a_guest_restarts_when_the_swap_file_is_full_too),
		cmocka_unit_test(a_restart_keeps_enough_frames_though_an_eviction_is_under_way),
		cmocka_unit_test(a_fault_just_before_a_slow_swap_write_delays_no_other),
	};

	kit_start(argc, argv);
	return cmocka_run_group_tests(tests, NULL, NULL);
}
