#include <sys/mman.h>

#include "mm/core/waiters.h"
#include "mm/reclaim/evict.h"
#include "tests/unit/mm/kit.h"

#define NR_PAUSED 8

/* Work is counted instead of timed, through the linker's --wrap. */
static __thread uint64_t nr_locks_taken;
static _Atomic unsigned nr_sleeps[POOL_MAX_GUESTS], nr_vain_waits;

int __real_pthread_mutex_lock(pthread_mutex_t *lock);
bool __real_waiter_sleep(struct pool *pool, struct waiter *waiter, uint64_t deadline_ms);

int __wrap_pthread_mutex_lock(pthread_mutex_t *lock)
{
	nr_locks_taken++;
	return __real_pthread_mutex_lock(lock);
}

bool __wrap_waiter_sleep(struct pool *pool, struct waiter *waiter, uint64_t deadline_ms)
{
	if (waiter->guest)
		nr_sleeps[guest_id(waiter->guest)]++;

	bool in_time = __real_waiter_sleep(pool, waiter, deadline_ms);

	/* Those who wait for balloons only listen, and so have no nodes. */
	nr_vain_waits += !in_time && !waiter->nodes;
	return in_time;
}

static uint64_t evict_any(struct pool *pool)
{
	return evict(pool, pool_all_nodes(pool), BUDDY_ZONE_MOVABLE, NULL);
}

TEST(a_guest_larger_than_the_pool_runs_on_swap)
{
	struct pool *pool = POOL(.size_bytes = 16 * MIB, .swap_bytes = 32 * MIB);
	struct guest *guest = GUEST(pool, 24 * MIB);

	touch(guest, 0, PAGES(24 * MIB));
	assert_true(pages_contain(guest, 0, PAGES(24 * MIB), TOUCH_BYTE));
	assert_true(pool_counter(pool, COUNT_pswpin));
	assert_int_equal(pool_counter(pool, COUNT_oom_pause), 0);
	end_all(pool);
}

TEST(eviction_leaves_what_is_pinned_or_guaranteed)
{
	struct pool *pool = POOL(.size_bytes = 32 * MIB, .swap_bytes = 32 * MIB);
	struct guest *pinned = GUEST(pool, 4 * MIB, .populate = true, .pin = true);
	struct guest *guest = GUEST(pool, 8 * MIB, .min_pages = PAGES(4 * MIB));

	write_pages(guest, 0, PAGES(8 * MIB), 1);
	while (evict_any(pool))
		;
	assert_int_equal(guest_stat(pinned, STAT_RESIDENT), PAGES(4 * MIB));
	assert_int_equal(guest_stat(guest, STAT_RESIDENT), PAGES(4 * MIB));
	end_all(pool);
}

/* A guest's map is sparse, so the host shows which of it has been so much as read. */
static unsigned map_pages_seen(const struct guest *guest)
{
	unsigned char resident[BLOCK_PAGES] = { 0 };
	size_t size = MIN(guest->nr_blocks * sizeof(struct block), BLOCK_BYTES);
	unsigned count = 0;

	assert_int_equal(mincore(guest->blocks, size, resident), 0);
	for (unsigned i = 0; i < BLOCK_PAGES; i++)
		count += resident[i] & 1;
	return count;
}

/* The others have a page each. Only evictions of the large guest's blocks are compared. */
static uint64_t locks_to_evict_among(unsigned nr_others)
{
	struct pool *pool = POOL(.size_bytes = 128 * MIB, .swap_bytes = 64 * MIB);
	uint64_t nr_locks = 0, nr_seen = 0;
	struct error error;

	for (unsigned n = 0; n < nr_others; n++) {
		struct guest *other = GUEST(pool, 2 * GIB + PAGE_BYTES);

		assert_int_equal(guest_write(other, 2 * GIB, "x", 1, &error), 0);
	}
	written_guest(pool, 32 * MIB, 1);
	for (unsigned nr_blocks = 0; nr_blocks < 8;) {
		uint64_t before = nr_locks_taken, freed = evict_any(pool);

		assert_true(freed);
		if (freed == BLOCK_PAGES && nr_blocks++)
			nr_locks += nr_locks_taken - before;
	}
	for (unsigned id = 0; id < nr_others; id++)
		nr_seen += map_pages_seen(pool->guests[id]);
	assert_in_range(nr_seen, nr_others, 2 * nr_others);
	end_all(pool);
	return nr_locks;
}

TEST(an_evictions_work_does_not_grow_with_nearly_empty_guests)
{
	uint64_t among_few = locks_to_evict_among(3);

	assert_in_range(locks_to_evict_among(200), 1, among_few * 5 / 4);
}

static void pause_on_page(struct toucher *toucher, struct guest *guest, unsigned nr_before)
{
	touch_start(toucher, guest, 0, 1);
	wait_for(guest->nr_paused > nr_before);
}

static bool is_served(const struct guest *guest)
{
	return guest_stat(guest, STAT_RESIDENT);
}

/* Gives up one frame, and waits until the first in the queue has had its chance at it. */
static void feed(struct guest *hog, struct guest *first)
{
	unsigned before = nr_sleeps[guest_id(first)];

	balloon_report_free(hog, guest_page(guest_stat(hog, STAT_RESIDENT) - 1), 1);
	wait_for(is_served(first) || nr_sleeps[guest_id(first)] > before + 1);
}

TEST(paused_guests_are_served_in_order_and_sleep_until_their_turn)
{
	struct pool *pool = POOL(.size_bytes = 16 * MIB);
	struct guest *hog = hog_guest(pool);
	struct toucher touchers[NR_PAUSED];
	struct events events[NR_PAUSED];
	struct guest *guests[NR_PAUSED];

	memset((void *)nr_sleeps, 0, sizeof(nr_sleeps));
	/* The order of their ids is not that of their faults. */
	for (unsigned i = NR_PAUSED; i--;)
		guests[i] = watched_guest(pool, PAGE_BYTES, &events[i]);
	for (unsigned i = 0; i < NR_PAUSED; i++)
		pause_on_page(&touchers[i], guests[i], 0);
	for (unsigned n = 0; n < 50; n++) {
		unsigned before = nr_sleeps[guest_id(guests[0])];

		pool->ops->frames_freed(pool);
		wait_for(nr_sleeps[guest_id(guests[0])] > before);
	}
	for (unsigned i = 1; i < NR_PAUSED; i++)
		assert_in_range(nr_sleeps[guest_id(guests[i])], 0, 2);
	for (unsigned i = 0; i < NR_PAUSED; i++) {
		while (!is_served(guests[i])) {
			feed(hog, guests[i]);
			for (unsigned n = 1; n < NR_PAUSED; n++)
				assert_true(!is_served(guests[n]) || is_served(guests[n - 1]));
		}
		task_finish(&touchers[i].task);
		wait_for(events[i].count[GUEST_RESUMED]);
		assert_int_equal(events[i].count[GUEST_PAUSED], 1);
	}
	end_all(pool);
}

TEST(the_largest_guest_is_killed_if_that_is_the_action)
{
	struct pool *pool = POOL(.size_bytes = 32 * MIB);
	struct events events;
	struct guest *large = watched_guest(pool, 24 * MIB, &events);
	struct toucher toucher;
	struct error error;

	assert_int_equal(tunable_set(pool, "oom_action", "kill", &error), 0);
	write_pages(large, 0, PAGES(24 * MIB), 1);
	touch_start(&toucher, GUEST(pool, 12 * MIB), 0, PAGES(12 * MIB));
	wait_for(events.count[GUEST_KILLED]);
	expect_text(events.why_killed, "ended as the largest guest");
	guest_destroy(large);
	task_finish(&toucher.task);
	assert_int_equal(pool_counter(pool, COUNT_oom_kill), 1);
	end_all(pool);
}

/* The neighbour needs some 30 evictions, and may not sit out a wait for the balloon before each. */
static void expect_swap_despite(struct driver *slow)
{
	struct pool *pool = guest_pool(slow->guest);

	nr_vain_waits = 0;
	driver_start(slow);
	touch(GUEST(pool, 64 * MIB), 0, PAGES(64 * MIB));
	driver_stop(slow);
	assert_true(guest_stat(slow->guest, STAT_BALLOONED));
	assert_true(pool_counter(pool, COUNT_pswpout));
	assert_in_range(nr_vain_waits, 0, 10);
}

TEST(a_slow_balloon_does_not_keep_a_neighbour_from_swap)
{
	struct pool *pool = POOL(.size_bytes = 128 * MIB, .swap_bytes = 128 * MIB);
	struct driver slow = { .guest = written_guest(pool, 120 * MIB, 1),
			       .step_pages = PAGES(MIB),
			       .step_ms = 2000 };

	expect_swap_despite(&slow);
	end_all(pool);
}

static void stay_hot(void *argument)
{
	struct driver *driver = argument;

	while (!driver->stopping)
		write_pages(driver->guest, 0, PAGES(24 * MIB), 1);
}

TEST(a_guest_that_touches_every_victim_does_not_make_each_eviction_wait)
{
	struct pool *pool = POOL(.size_bytes = 32 * MIB, .swap_bytes = 32 * MIB);
	struct driver hot = { .guest = written_guest(pool, 24 * MIB, 1) };
	uint64_t start_ms = now_ms();

	task_start(&hot.task, stay_hot, &hot);
	wait_for((evict(pool, BIT(0), BUDDY_ZONE_MOVABLE, &(struct reclaim_caller){ 0 }),
		  pool_counter(pool, COUNT_pswpout) >= 30 * BLOCK_PAGES));
	/* A bound on the share of the time, which holds however slow the host is. */
	assert_in_range(pool_counter(pool, COUNT_swap_wait_ms), 1, 50 + (now_ms() - start_ms) / 20);
	hot.stopping = true;
	task_finish(&hot.task);
	end_all(pool);
}

/* Takes frames and gives them straight back, so the pool gains nothing. */
static void churn(void *argument)
{
	struct driver *driver = argument;

	while (!driver->stopping) {
		write_pages(driver->guest, 0, 256, 1);
		balloon_report_free(driver->guest, guest_page(0), 256);
	}
}

TEST(a_slow_balloon_earns_no_more_time_by_returning_what_it_has_just_taken)
{
	struct pool *pool = POOL(.size_bytes = 128 * MIB, .swap_bytes = 128 * MIB);
	struct driver slow = { .guest = written_guest(pool, 120 * MIB, 1),
			       .step_pages = PAGES(MIB),
			       .step_ms = 2000 };
	struct task task;

	task_start(&task, churn, &slow);
	expect_swap_despite(&slow);
	task_finish(&task);
	end_all(pool);
}

TEST(a_fault_leaves_the_queue_when_another_has_brought_its_page)
{
	struct pool *pool = POOL(.size_bytes = 16 * MIB);
	struct guest *hog = hog_guest(pool);
	struct guest *guest = GUEST(pool, PAGE_BYTES), *between = GUEST(pool, PAGE_BYTES);
	struct toucher first, other, second;

	pause_on_page(&first, guest, 0);
	pause_on_page(&other, between, 0);
	pause_on_page(&second, guest, 1);
	while (!is_served(guest))
		feed(hog, guest);
	task_finish(&first.task);
	wait_for(!guest_is_paused_for_memory(guest));
	guest_destroy(hog);
	task_finish(&second.task);
	task_finish(&other.task);
	end_all(pool);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_guest_larger_than_the_pool_runs_on_swap),
		cmocka_unit_test(eviction_leaves_what_is_pinned_or_guaranteed),
		cmocka_unit_test(an_evictions_work_does_not_grow_with_nearly_empty_guests),
		cmocka_unit_test(paused_guests_are_served_in_order_and_sleep_until_their_turn),
		cmocka_unit_test(the_largest_guest_is_killed_if_that_is_the_action),
		cmocka_unit_test(
			a_guest_that_touches_every_victim_does_not_make_each_eviction_wait),
		cmocka_unit_test(a_slow_balloon_does_not_keep_a_neighbour_from_swap),
		cmocka_unit_test(
			a_slow_balloon_earns_no_more_time_by_returning_what_it_has_just_taken),
		cmocka_unit_test(a_fault_leaves_the_queue_when_another_has_brought_its_page),
	};

	kit_start(argc, argv);
	return cmocka_run_group_tests(tests, NULL, NULL);
}
