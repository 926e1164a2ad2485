#include "tests/unit/mm/fixture.h"

#include "mm/check.h"

static void print_log(const char *text)
{
	print_message("log: %s\n", text);
}

static void ignore_event(void *context, enum guest_event event, const char *message)
{
	(void)context, (void)event, (void)message;
}

struct pool *make_pool(uint64_t size_bytes, uint64_t swap_bytes)
{
	struct pool_config config;
	struct error error;
	struct pool *pool;

	pool_config_init(&config);
	config.nr_memory = config.zones.nr_nodes = 1;
	config.memory[0] = (struct pool_range){ 0, size_bytes, 0 };
	config.log = print_log;
	config.swap_path = swap_bytes ? "swap" : NULL;
	config.swap_bytes = swap_bytes;
	assert_int_equal(pool_create(&config, &pool, &error), 0);
	return pool;
}

struct guest *make_guest(struct pool *pool, uint64_t size_bytes)
{
	struct guest_config config = { .name = "guest",
				       .nr_pages = size_bytes / PAGE_BYTES,
				       .shares = GUEST_DEFAULT_SHARES,
				       .highest_zone = BUDDY_ZONE_MOVABLE };
	struct guest *guest;
	struct error error;

	assert_int_equal(guest_create(pool, &config, ignore_event, NULL, &guest, &error), 0);
	return guest;
}

void end_pool(struct pool *pool)
{
	struct error error = { "" };

	check_pool(pool, &error);
	assert_string_equal(error.text, "");
	pool_destroy(pool);
}

uint64_t count_nonzero_pages(const struct guest *guest)
{
	uint64_t count = 0;

	for (uint64_t page = 0; page < guest->config.nr_pages; page++)
		count += !all_bytes_are(guest->base + page * PAGE_BYTES, PAGE_BYTES, 0);
	return count;
}
