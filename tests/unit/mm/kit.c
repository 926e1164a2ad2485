#include "tests/unit/mm/kit.h"

#include "mm/store/swap.h"

#define DRIVER_USED_BYTES (4 * MIB)

void kit_start(int argc, char **argv)
{
	rig_backing = argc > 1 && !strcmp(argv[1], "copy") ? BACKING_COPY : BACKING_MOVE;
	if (argc > 2)
		cmocka_set_test_filter(argv[2]);
	/* A test that fails leaves threads behind that use its stack, so no other can follow. */
	setenv("CMOCKA_TEST_ABORT", "1", 1);
	setvbuf(stdout, NULL, _IONBF, 0);
	alarm(HANG_SECONDS);
}

static void task_main(void *argument)
{
	struct task *task = argument;

	task->run(task->argument);
	task->done = true;
}

void task_start(struct task *task, void (*run)(void *argument), void *argument)
{
	struct error error;

	*task = (struct task){ .run = run, .argument = argument };
	rig_expect_success(
		thread_start(&task->thread, THREAD_CONTROL, "task", task_main, task, &error),
		&error);
}

void task_finish(struct task *task)
{
	wait_for(task->done);
	thread_join(&task->thread);
}

void write_pages(struct guest *guest, uint64_t first, uint64_t count, uint8_t byte)
{
	for (uint64_t page = first; page < first + count; page++)
		memset(rig_page(guest, page), byte, PAGE_BYTES);
}

bool pages_contain(struct guest *guest, uint64_t first, uint64_t count, uint8_t byte)
{
	return all_bytes_are(rig_page(guest, first), count * PAGE_BYTES, byte);
}

void fill(struct guest *guest, uint64_t nr_pages, uint64_t seed, size_t noise_bytes)
{
	for (uint64_t page = 0; page < nr_pages && !guest_is_dying(guest); page++)
		rig_make_page(rig_page(guest, page), seed << 32 | page, noise_bytes);
}

void verify(struct guest *guest, uint64_t nr_pages, uint64_t seed, size_t noise_bytes)
{
	uint64_t words[PAGE_BYTES / sizeof(uint64_t)];

	for (uint64_t page = 0; page < nr_pages; page++) {
		rig_make_page(words, seed << 32 | page, noise_bytes);
		assert_true(!memcmp(rig_page(guest, page), words, PAGE_BYTES));
	}
}

struct guest *filled_guest(struct pool *pool, uint64_t size_bytes, uint64_t seed,
			   size_t noise_bytes)
{
	struct guest *guest = GUEST(pool, size_bytes);

	fill(guest, PAGES(size_bytes), seed, noise_bytes);
	return guest;
}

uint64_t store_all(struct guest *guest)
{
	struct error error;
	uint64_t nr_pages;

	rig_expect_success(idle_store_guest(guest, &nr_pages, NULL, &error), &error);
	return nr_pages;
}

struct saved_memory save(struct guest *guest)
{
	struct saved_memory memory;

	assert_true(rig_save(guest, &memory));
	return memory;
}

static void toucher_main(void *argument)
{
	struct toucher *toucher = argument;

	for (uint64_t n = 0; n < toucher->count && !guest_is_dying(toucher->guest); n++)
		write_pages(toucher->guest, toucher->first + n, 1, TOUCH_BYTE);
}

void touch_start(struct toucher *toucher, struct guest *guest, uint64_t first, uint64_t count)
{
	*toucher = (struct toucher){ .guest = guest, .first = first, .count = count };
	task_start(&toucher->task, toucher_main, toucher);
}

void touch(struct guest *guest, uint64_t first, uint64_t count)
{
	struct toucher toucher;

	touch_start(&toucher, guest, first, count);
	task_finish(&toucher.task);
}

static void note_event(void *context, enum guest_event event, const char *message)
{
	struct events *events = context;

	if (event == GUEST_KILLED)
		snprintf(events->why_killed, sizeof(events->why_killed), "%s", message);
	if (event == GUEST_PAUSED && !events->count[event])
		snprintf(events->why_paused, sizeof(events->why_paused), "%s", message);
	events->count[event]++;
}

struct guest *watched_guest_of(struct pool *pool, struct guest_config config, struct events *events)
{
	struct guest *guest;
	struct error error;

	*events = (struct events){ 0 };
	rig_expect_success(guest_create(pool, &config, note_event, events, &guest, &error), &error);
	return guest;
}

struct guest *watched_guest(struct pool *pool, uint64_t size_bytes, struct events *events)
{
	return watched_guest_of(
		pool, rig_guest_config((struct guest_config){ .nr_pages = PAGES(size_bytes) }),
		events);
}

struct guest *written_guest(struct pool *pool, uint64_t size_bytes, uint8_t byte)
{
	struct guest *guest = GUEST(pool, size_bytes);

	write_pages(guest, 0, PAGES(size_bytes), byte);
	return guest;
}

struct guest *hog_guest(struct pool *pool)
{
	struct guest *guest = GUEST(pool, pool_end_pfn(pool) * PAGE_BYTES);
	struct error error;

	for (uint64_t page = 0; !guest_write(guest, page * PAGE_BYTES, "x", 1, &error);)
		page++;
	expect_text(error.text, "no memory is left");
	return guest;
}

void end_all(struct pool *pool)
{
	host_fail_none();
	expect_sound(pool);
	for (struct guest *guest; (guest = pool_next_guest(pool, NULL));) {
		guest_put(guest);
		guest_destroy(guest);
	}
	rig_end_pool(pool);
}

void deactivate_block(struct guest *guest, uint64_t index)
{
	struct block *block = block_lock(guest, index);

	assert_int_equal(pages_deactivate(guest, block, &ALL_PAGES), 0);
	block_unlock(block);
}

int swap_out_block(struct guest *guest, uint64_t index)
{
	struct block *block = block_lock(guest, index);
	int failure = pages_deactivate(guest, block, &ALL_PAGES);

	if (!failure)
		swap_out(guest, block, &failure);
	pages_activate(guest, block, &ALL_PAGES);
	block_unlock(block);
	return failure;
}

void expect_sound(struct pool *pool)
{
	struct error error;

	rig_expect_success(check_pool(pool, &error), &error);
}

void expect_unsound(struct pool *pool, const char *message)
{
	struct error error;

	assert_int_equal(check_pool(pool, &error), -EUCLEAN);
	expect_text(error.text, message);
}

void expect_text(const char *text, const char *part)
{
	if (!strstr(text, part))
		assert_string_equal(text, part);
}

static void send_pages(struct guest *guest, uint64_t first, uint64_t count,
		       void (*send)(struct guest *, const uint32_t *, size_t))
{
	uint32_t *pfns = zalloc((count + 1) * sizeof(*pfns));

	for (uint64_t n = 0; n < count; n++)
		pfns[n] = first + n;
	send(guest, pfns, count);
	free(pfns);
}

void inflate(struct guest *guest, uint64_t first, uint64_t count)
{
	send_pages(guest, first, count, balloon_inflate);
}

void deflate(struct guest *guest, uint64_t first, uint64_t count)
{
	send_pages(guest, first, count, balloon_deflate);
}

static uint64_t kept_pages(const struct guest *guest)
{
	return guest_config(guest)->nr_pages - guest_stat(guest, STAT_BALLOONED);
}

static void send_stats(struct guest *guest)
{
	struct balloon_stats stats = { .present = BIT(VIRTIO_BALLOON_S_AVAIL) |
						  BIT(VIRTIO_BALLOON_S_MEMFREE) };

	stats.values[VIRTIO_BALLOON_S_AVAIL] = stats.values[VIRTIO_BALLOON_S_MEMFREE] =
		excess(kept_pages(guest) * PAGE_BYTES, DRIVER_USED_BYTES);
	balloon_put_stats(guest, &stats);
}

static void driver_main(void *argument)
{
	struct driver *driver = argument;
	struct guest *guest = driver->guest;

	for (uint64_t next_ms = 0; !driver->stopping; usleep(1000)) {
		uint64_t target = balloon_read_target(guest);
		uint64_t ballooned = guest_stat(guest, STAT_BALLOONED);
		uint64_t step = MIN(excess(target, ballooned), driver->step_pages);

		if (balloon_take_stats_request(guest))
			send_stats(guest);
		if (target < ballooned) {
			deflate(guest, kept_pages(guest), ballooned - target);
		} else if (step && now_ms() >= next_ms) {
			inflate(guest, kept_pages(guest) - step, step);
			balloon_flush(guest);
			next_ms = now_ms() + driver->step_ms;
		}
	}
}

void driver_start(struct driver *driver)
{
	balloon_attach(driver->guest, true, true);
	send_stats(driver->guest);
	task_start(&driver->task, driver_main, driver);
}

void driver_stop(struct driver *driver)
{
	driver->stopping = true;
	task_finish(&driver->task);
}
