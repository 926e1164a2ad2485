/* The store. Guests are filled with pages of this program's own file, each made unique. */
#include <lz4.h>
#include <malloc.h>
#include <sys/random.h>
#include <unistd.h>

#include "tests/bench/mm/bench.h"

#define MAX_SAMPLES 1024
#define ORDERED_PAGES UINT64_C(65536) /* 256 MiB */
#define WORKING_SET_PAGES (ORDERED_PAGES / 4)
#define STEADY_US 8e6

static uint8_t samples[MAX_SAMPLES][PAGE_BYTES];
static unsigned nr_samples;

/* Those that the store would take, and that are not mostly padding. */
static void read_samples(void)
{
	FILE *file = must(fopen("/proc/self/exe", "r"));
	char packed[PAGE_BYTES * 3 / 4];

	while (nr_samples < MAX_SAMPLES && fread(samples[nr_samples], PAGE_BYTES, 1, file))
		nr_samples += LZ4_compress_default((char *)samples[nr_samples], packed, PAGE_BYTES,
						   sizeof(packed)) > (int)PAGE_BYTES / 8;
	fclose(file);
}

static void fill(uint8_t *start, uint64_t nr_pages)
{
	static uint64_t serial;

	if (!nr_samples)
		read_samples();
	assert(nr_samples);
	for (uint8_t *page = start; nr_pages--; page += PAGE_BYTES, serial++) {
		memcpy(page, samples[serial % nr_samples], PAGE_BYTES);
		memcpy(page + PAGE_BYTES / 2, &serial, sizeof(serial));
	}
}

static struct guest *filled_guest(struct pool *pool, uint64_t nr_pages)
{
	struct guest *guest = ballooning_guest(pool, nr_pages * PAGE_BYTES);

	fill(rig_page(guest, 0), nr_pages);
	return guest;
}

/* Returns the microseconds. */
static double store_all(struct guest *guest)
{
	double begun_us = wall_us();
	struct error error;
	uint64_t nr_pages;

	rig_expect_success(idle_store_guest(guest, &nr_pages, NULL, &error), &error);
	assert(!guest_stat(guest, STAT_RESIDENT));
	return wall_us() - begun_us;
}

void store_in_order(void)
{
	struct guest *guest = filled_guest(POOL(.size_bytes = GIB, .dedup = true), ORDERED_PAGES);

	warm_host(GIB / 2);
	report("store", store_all(guest) / ORDERED_PAGES);
	warm_host(GIB / 2);
	report("load", touch(rig_page(guest, 0), ORDERED_PAGES, 1) / ORDERED_PAGES);
}

/* Between buffers that are resident already. */
void bare_lz4(void)
{
	static int sizes[ORDERED_PAGES];
	char *pages = (char *)map_blocks(ORDERED_PAGES * PAGE_BYTES);
	char *packed = (char *)map_blocks(ORDERED_PAGES * PAGE_BYTES), *next = packed;

	fill((uint8_t *)pages, ORDERED_PAGES);
	touch((uint8_t *)packed, ORDERED_PAGES, 1);
	double begun_us = wall_us();

	for (uint64_t i = 0; i < ORDERED_PAGES; next += sizes[i++])
		sizes[i] = LZ4_compress_default(pages + i * PAGE_BYTES, next, PAGE_BYTES,
						LZ4_COMPRESSBOUND(PAGE_BYTES));
	report("store", (wall_us() - begun_us) / ORDERED_PAGES);
	begun_us = wall_us();
	for (uint64_t i = 0; i < ORDERED_PAGES; packed += sizes[i++])
		if (LZ4_decompress_safe(packed, pages + i * PAGE_BYTES, sizes[i], PAGE_BYTES) < 0)
			abort();
	report("load", (wall_us() - begun_us) / ORDERED_PAGES);
}

void stored_fault(void)
{
	struct guest *guest = filled_guest(POOL(.size_bytes = GIB, .dedup = true), DEMAND_PAGES);

	store_all(guest);
	report("demand", touch_across_blocks(rig_page(guest, 0)));
}

void untouched_fault(void)
{
	struct guest *guest = ballooning_guest(POOL(.size_bytes = GIB), DEMAND_PAGES * PAGE_BYTES);

	tell_balloon(balloon_inflate, guest, 1, DEMAND_PAGES, 2);
	report("demand", touch_across_blocks(rig_page(guest, 0)));
}

/* It keeps rewriting a quarter of its memory, which is pages of the file or else noise. */
static void steady(bool is_noise, bool is_on)
{
	struct pool *pool = POOL(.size_bytes = GIB, .dedup = is_on);
	struct guest *guest = filled_guest(pool, ORDERED_PAGES);
	struct error error;
	double total_us = 0;
	unsigned nr_passes = 0;

	for (uint64_t page = 0; is_noise && page < ORDERED_PAGES; page++)
		if (getrandom(rig_page(guest, page), PAGE_BYTES, 0) != PAGE_BYTES)
			abort();
	if (is_on)
		rig_expect_success(tunable_set(pool, "idle_seconds", "1", &error), &error);
	for (; total_us < STEADY_US; nr_passes++)
		total_us += touch(rig_page(guest, 0), WORKING_SET_PAGES, 1);
	report("pass", total_us / nr_passes);
	report("rss", (double)host_resident_bytes() / MIB);
}

void steady_on(void)
{
	steady(false, true);
}

void steady_off(void)
{
	steady(false, false);
}

void noise_on(void)
{
	steady(true, true);
}

void noise_off(void)
{
	steady(true, false);
}

static double heap_bytes(void)
{
	struct mallinfo2 heap = mallinfo2();

	return (double)(heap.uordblks + heap.hblkhd);
}

void store_scale(unsigned nr_guests, uint64_t size_bytes)
{
	struct pool *pool = POOL(.size_bytes = 2560 * MIB, .dedup = true);
	struct guest **guests = zalloc(nr_guests * sizeof(struct guest *));
	uint64_t nr_pages = size_bytes / PAGE_BYTES, each = nr_pages / nr_guests;
	double total_us = 0;

	for (unsigned i = 0; i < nr_guests; i++)
		guests[i] = filled_guest(pool, each);

	double before_bytes = heap_bytes();

	for (unsigned i = 0; i < nr_guests; i++)
		total_us += store_all(guests[i]);
	report("index", (heap_bytes() - before_bytes) / (double)nr_pages);
	for (unsigned i = 0; i < nr_guests; i++)
		total_us += touch(rig_page(guests[i], 0), each, 1);
	report("time", total_us / (double)nr_pages);
	free(guests);
}
