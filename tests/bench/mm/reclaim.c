/* Reclaim: what a working set keeps of its speed, and what a verdict costs. */
#include <unistd.h>

#include "tests/bench/mm/bench.h"

#define POOL_BYTES (256 * MIB)
#define HOT_PAGES (32 * MIB / PAGE_BYTES)
#define STREAM_PAGES (3 * POOL_BYTES / PAGE_BYTES)
#define NOISE_BYTES 900
#define MEASURE_US 4e6
#define BATCH_TOUCHES 4096

struct neighbour {
	struct thread thread;
	struct guest *guest; /* NULL if it only burns CPU */
	_Atomic uint64_t nr_pages;
};

static void neighbour_main(void *argument)
{
	struct neighbour *neighbour = argument;
	_Alignas(8) uint8_t own[PAGE_BYTES];

	for (uint64_t n = 0;; neighbour->nr_pages = ++n) {
		void *page = neighbour->guest ? rig_page(neighbour->guest, n % STREAM_PAGES) : own;

		rig_make_page(page, n, NOISE_BYTES);
	}
}

static void touch_at_random(uint8_t *start)
{
	static unsigned seed;

	for (unsigned n = 0; n < BATCH_TOUCHES; n++)
		(*(volatile uint64_t *)(start + rand_r(&seed) % HOT_PAGES * PAGE_BYTES))++;
}

/* Both guests have the default shares. The clock starts once the pool is full. */
static void hot_beside(struct pool *pool, bool streams)
{
	static struct neighbour neighbour;
	uint8_t *start = rig_page(ballooning_guest(pool, HOT_PAGES * PAGE_BYTES), 0);
	uint64_t nr_touches = 0;
	struct error error;

	for (uint64_t page = 0; page < HOT_PAGES; page++)
		rig_make_page(start + page * PAGE_BYTES, page, NOISE_BYTES);
	if (streams)
		neighbour.guest = GUEST(pool, STREAM_PAGES * PAGE_BYTES);
	rig_expect_success(thread_start(&neighbour.thread, THREAD_CONTROL, "neighbour",
					neighbour_main, &neighbour, &error),
			   &error);
	while (neighbour.nr_pages < POOL_BYTES / PAGE_BYTES)
		touch_at_random(start);

	double begun_us = wall_us();

	for (; wall_us() < begun_us + MEASURE_US; nr_touches += BATCH_TOUCHES)
		touch_at_random(start);
	report("touch", (wall_us() - begun_us) * 1000 / (double)nr_touches);
	unlink("swap");
}

void hot_with_store(void)
{
	hot_beside(POOL(POOL_BYTES, .compress = true), true);
}

void hot_with_swap(void)
{
	hot_beside(POOL(POOL_BYTES, .swap_bytes = GIB), true);
}

void hot_beside_burner(void)
{
	hot_beside(POOL(.size_bytes = POOL_BYTES), false);
}

/* Of each block, 400 pages are noise and the rest pack 8:1. */
static void fill_for_ever(void *guest)
{
	for (uint64_t page = 0; page < guest_config(guest)->nr_pages; page++)
		rig_make_page(rig_page(guest, page), page,
			      page % BLOCK_PAGES < 400 ? PAGE_BYTES : 480);
}

void verdict(uint64_t pool_bytes)
{
	struct guest *guest = GUEST(POOL(pool_bytes, .compress = true), 2 * pool_bytes);
	struct thread thread;
	struct error error;

	warm_host(pool_bytes);

	double begun_us = process_cpu_us();

	rig_expect_success(
		thread_start(&thread, THREAD_CONTROL, "filler", fill_for_ever, guest, &error),
		&error);
	while (!guest_is_paused_for_memory(guest))
		usleep(10000);
	report("cpu", (process_cpu_us() - begun_us) / 1000 / ((double)pool_bytes / MIB));
}
