/* usage: mm WORK [GUESTS [MIB] | MIB | copy]. It may make a swap file in the working directory. */
#include "tests/bench/mm/bench.h"

#include <sys/resource.h>
#include <time.h>
#include <unistd.h>

#include "mm/fault/populate.h"
#include "mm/reclaim/evict.h"

#define REQUEST_PAGES 256
/* However many guests there are, they have touched this many blocks between them. */
#define CROWD_BLOCKS 1000
#define REPEATS 100

static double clock_us(clockid_t clock)
{
	struct timespec now;

	clock_gettime(clock, &now);
	return (double)now.tv_sec * 1e6 + (double)now.tv_nsec / 1e3;
}

double wall_us(void)
{
	return clock_us(CLOCK_MONOTONIC);
}

double process_cpu_us(void)
{
	return clock_us(CLOCK_PROCESS_CPUTIME_ID);
}

void report(const char *name, double value)
{
	printf("%s %f\n", name, value);
}

double touch(uint8_t *start, uint64_t nr_pages, unsigned stride)
{
	double begun_us = wall_us();

	for (uint64_t page = 0; page < nr_pages; page += stride)
		*(volatile uint64_t *)(start + page * PAGE_BYTES) = page + 1;
	return wall_us() - begun_us;
}

double touch_across_blocks(uint8_t *start)
{
	double total_us = 0;

	for (unsigned i = 0; i < BLOCK_PAGES; i += 2)
		total_us += touch(start + i * PAGE_BYTES, DEMAND_PAGES - i, BLOCK_PAGES);
	return total_us * 2 / DEMAND_PAGES;
}

static void keep_writing(void *argument)
{
	struct writer *writer = argument;

	while (!writer->stop)
		touch(writer->start, writer->nr_pages, 1);
}

void writer_start(struct writer *writer, uint8_t *start, uint64_t nr_pages)
{
	struct error error;

	*writer = (struct writer){ .start = start, .nr_pages = nr_pages };
	touch(start, nr_pages, 1);
	rig_expect_success(thread_start(&writer->thread, THREAD_CONTROL, "writer", keep_writing,
					writer, &error),
			   &error);
}

void writer_stop(struct writer *writer)
{
	writer->stop = true;
	thread_join(&writer->thread);
}

void tell_balloon(void (*tell)(struct guest *, const uint32_t *, size_t), struct guest *guest,
		  uint64_t first, uint64_t end, unsigned stride)
{
	uint32_t pfns[REQUEST_PAGES];

	for (uint64_t page = first; page < end;) {
		size_t count = 0;

		for (; count < REQUEST_PAGES && page < end; page += stride)
			pfns[count++] = page;
		tell(guest, pfns, count);
	}
}

struct guest *ballooning_guest(struct pool *pool, uint64_t size_bytes)
{
	struct guest *guest = GUEST(pool, size_bytes, .shares = GUEST_DEFAULT_SHARES);

	balloon_attach(guest, false, true);
	return guest;
}

static void first_touch(void)
{
	struct guest *guest = ballooning_guest(POOL(.size_bytes = 1200 * MIB), GIB);

	report("touch", touch(rig_page(guest, 0), WORK_PAGES, 1) / 1000);
}

static void balloon(unsigned stride)
{
	struct guest *guest = ballooning_guest(POOL(.size_bytes = 1200 * MIB), GIB);

	touch(rig_page(guest, 0), WORK_PAGES, 1);
	uint64_t goal_bytes = host_resident_bytes() - GIB / stride + 8 * MIB;
	double begun_us = wall_us();

	tell_balloon(balloon_inflate, guest, 0, WORK_PAGES, stride);
	balloon_flush(guest);
	report("free", (wall_us() - begun_us) / 1000);
	while (host_resident_bytes() > goal_bytes)
		usleep(500);
	report("host", (wall_us() - begun_us) / 1000);
	tell_balloon(balloon_deflate, guest, 0, WORK_PAGES, stride);
	report("again", touch(rig_page(guest, 0), WORK_PAGES, 1) / 1000);
}

/* The odd pages are in the balloon, so each block is split and no two frames make a run. */
static void scatter(void)
{
	struct pool *pool = POOL(.size_bytes = GIB);
	struct guest *filled = ballooning_guest(pool, SCATTER_PAGES * PAGE_BYTES);
	struct guest *faulting = ballooning_guest(pool, DEMAND_PAGES * PAGE_BYTES);
	struct writer writer;
	struct error error;

	tell_balloon(balloon_inflate, filled, 1, SCATTER_PAGES, 2);
	tell_balloon(balloon_inflate, faulting, 1, DEMAND_PAGES, 2);
	writer_start(&writer, rig_page(ballooning_guest(pool, BLOCK_BYTES), 0), 1);
	double begun_us = wall_us();

	for (uint64_t page = 0; page < SCATTER_PAGES; page += 2)
		rig_expect_success(populate_page(filled, guest_page(page), false, &error), &error);
	report("fill", (wall_us() - begun_us) * 2 / SCATTER_PAGES);
	report("demand", touch_across_blocks(rig_page(faulting, 0)));
	writer_stop(&writer);
}

static void migrate(void)
{
	struct guest *guest = ballooning_guest(POOL(.size_bytes = 2400 * MIB, .nr_nodes = 2), GIB);
	struct writer writer;
	struct error error;
	uint64_t nr_moved;

	writer_start(&writer, rig_page(guest, 0), WORK_PAGES);
	double begun_us = wall_us();

	rig_expect_success(migrate_between_nodes(guest, 0, 1, &nr_moved, NULL, &error), &error);
	report("migrate", (wall_us() - begun_us) / 1000);
	assert(nr_moved == WORK_PAGES);
	writer_stop(&writer);
}

static void scale(unsigned nr_guests)
{
	struct pool *pool = POOL(.size_bytes = 2560 * MIB, .swap_bytes = 2 * GIB);
	struct guest *guest;
	double begun_us;

	for (unsigned i = 0; i < nr_guests; i++)
		touch(rig_page(GUEST(pool, 4 * GIB, .shares = GUEST_DEFAULT_SHARES), 0),
		      CROWD_BLOCKS / nr_guests * BLOCK_PAGES, 1);

	begun_us = wall_us();
	for (unsigned i = 0; i < 10 * REPEATS; i++)
		guest_destroy(GUEST(pool, 128 * MIB, .shares = GUEST_DEFAULT_SHARES));
	report("launch", (wall_us() - begun_us) / (10 * REPEATS));

	guest = GUEST(pool, 2 * GIB, .shares = GUEST_DEFAULT_SHARES);
	warm_host(GIB / 2);
	report("fault", touch(rig_page(guest, 0), REPEATS * BLOCK_PAGES, BLOCK_PAGES) / REPEATS);

	/* The first ones start the clocks. CPU time leaves out the disk's moods. */
	for (unsigned i = 0; i < REPEATS / 4; i++)
		evict(pool, 1, BUDDY_ZONE_MOVABLE, NULL);
	begun_us = clock_us(CLOCK_THREAD_CPUTIME_ID);
	for (unsigned i = 0; i < REPEATS; i++)
		evict(pool, 1, BUDDY_ZONE_MOVABLE, NULL);
	report("evict", (clock_us(CLOCK_THREAD_CPUTIME_ID) - begun_us) / REPEATS);

	/* Twice what is free, so that half of it must be reclaimed. */
	begun_us = process_cpu_us();
	touch(rig_page(guest, REPEATS * BLOCK_PAGES), WORK_PAGES, 1);
	report("short", (process_cpu_us() - begun_us) / 1000);
	unlink("swap");
}

static void balloon_all(void)
{
	balloon(1);
}

static void balloon_every_other(void)
{
	balloon(2);
}

int main(int argc, char **argv)
{
	static const struct {
		const char *name;
		void (*run)(void);
	} works[] = {
		{ "touch", first_touch },
		{ "bare-touch", bare_touch },
		{ "balloon", balloon_all },
		{ "bare-drop", bare_drop },
		{ "scatter", scatter },
		{ "bare-scatter", bare_scatter },
		{ "migrate", migrate },
		{ "every-other", balloon_every_other },
		{ "store", store_in_order },
		{ "bare-lz4", bare_lz4 },
		{ "stored-fault", stored_fault },
		{ "untouched-fault", untouched_fault },
		{ "steady-on", steady_on },
		{ "steady-off", steady_off },
		{ "noise-on", noise_on },
		{ "noise-off", noise_off },
		{ "hot-store", hot_with_store },
		{ "hot-swap", hot_with_swap },
		{ "hot-burner", hot_beside_burner },
	};
	struct rlimit files;

	getrlimit(RLIMIT_NOFILE, &files);
	files.rlim_cur = files.rlim_max;
	setrlimit(RLIMIT_NOFILE, &files);
	rig_backing = argc > 2 && !strcmp(argv[2], "copy") ? BACKING_COPY : BACKING_AUTO;
	if (argc == 3 && !strcmp(argv[1], "scale")) {
		scale(strtoul(argv[2], NULL, 10));
		return 0;
	}
	if (argc == 3 && !strcmp(argv[1], "verdict")) {
		verdict(strtoul(argv[2], NULL, 10) * MIB);
		return 0;
	}
	if (argc == 4 && !strcmp(argv[1], "store-scale")) {
		store_scale(strtoul(argv[2], NULL, 10), strtoul(argv[3], NULL, 10) * MIB);
		return 0;
	}
	for (size_t i = 0; argc > 1 && i < ARRAY_SIZE(works); i++) {
		if (!strcmp(argv[1], works[i].name)) {
			works[i].run();
			return 0;
		}
	}
	return 2;
}
