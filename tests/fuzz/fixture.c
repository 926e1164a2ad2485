#include "tests/fuzz/fixture.h"

#include <poll.h>
#include <sys/mman.h>

#define WATCHED_DESCRIPTORS 64
#define LASTING_POOL_BYTES (256 * MIB)
#define MAX_CHEAP_POOL_BYTES (8 * GIB)

uint64_t take(struct input *input, size_t size)
{
	struct input field = take_bytes(input, size);
	uint64_t value = 0;

	memcpy(&value, field.bytes, field.size);
	return value;
}

struct input take_bytes(struct input *input, size_t size)
{
	struct input taken = { input->bytes, MIN(size, input->size) };

	input->bytes += taken.size;
	input->size -= taken.size;
	return taken;
}

char *take_text(struct input *input, char separator)
{
	const uint8_t *end = memchr(input->bytes, separator, input->size);
	struct input text = take_bytes(input, end ? (size_t)(end - input->bytes) : input->size);

	take_bytes(input, 1);
	return must(strndup((const char *)text.bytes, text.size));
}

void expect_success(int ret, const struct error *error)
{
	if (!ret)
		return;
	fprintf(stderr, "unexpected failure: %s\n", error->text);
	abort();
}

bool succeeded(int ret, const struct error *error)
{
	assert(!ret || (ret < 0 && *error->text && !strchr(error->text, '\n')));
	return !ret;
}

struct memory_file memory_file_create(struct input contents)
{
	struct memory_file created = { .file = { memfd_create("fuzz", 0), contents.size } };
	int ret = write_at(created.file.fd, contents.bytes, contents.size, 0);

	assert(created.file.fd >= 0 && !ret);
	snprintf(created.path, sizeof(created.path), "/proc/self/fd/%d", created.file.fd);
	return created;
}

void expect_sound(struct pool *pool)
{
	struct error error;

	expect_success(check_pool(pool, &error), &error);
}

static void check_log(const char *text)
{
	assert(strlen(text));
}

struct pool *try_pool(const struct pool_config *config)
{
	struct pool_config harmless = *config;
	struct error error = { "" };
	uint64_t total_bytes = 0;
	struct pool *pool;

	for (unsigned i = 0; i < config->nr_memory; i++)
		total_bytes += config->memory[i].size_bytes;
	if (total_bytes > MAX_CHEAP_POOL_BYTES)
		return NULL;
	harmless.log = check_log;
	harmless.prefault = false;
	harmless.swap_path = NULL;
	for (unsigned node = 0; node < BUDDY_MAX_NODES; node++)
		harmless.host_node[node] = NO_HOST_NODE;
	return succeeded(pool_create(&harmless, &pool, &error), &error) ? pool : NULL;
}

struct pool *small_pool_create(uint64_t size_bytes)
{
	struct pool_config config;

	pool_config_init(&config);
	config.nr_memory = config.zones.nr_nodes = 2;
	config.memory[0] = (struct pool_range){ 0, size_bytes / 2, 0 };
	config.memory[1] = (struct pool_range){ size_bytes / 2, size_bytes / 2, 1 };
	config.zones.dma_end = size_bytes / 8 / PAGE_BYTES;
	config.zones.dma32_end = size_bytes / 2 / PAGE_BYTES;
	config.zones.cma_frames = size_bytes / 8 / PAGE_BYTES;
	return must(try_pool(&config));
}

static void check_event(void *context, enum guest_event event, const char *message)
{
	(void)context;
	assert(event == GUEST_BALLOON_CHANGED || strlen(message));
}

struct guest *try_guest(struct pool *pool, const struct guest_config *config)
{
	struct error error = { "" };
	struct guest *guest;
	int ret = guest_create(pool, config, check_event, NULL, &guest, &error);

	return succeeded(ret, &error) ? guest : NULL;
}

struct guest_config guest_config_of(uint64_t nr_pages)
{
	return (struct guest_config){ .name = "vm0",
				      .nr_pages = nr_pages,
				      .shares = GUEST_DEFAULT_SHARES,
				      .highest_zone = BUDDY_ZONE_MOVABLE };
}

struct pool *lasting_pool(void)
{
	static struct pool *pool;

	if (!pool)
		pool = small_pool_create(LASTING_POOL_BYTES);
	return pool;
}

struct guest *guest_begin(const struct guest_config *config)
{
	return must(try_guest(lasting_pool(), config));
}

void guest_end(struct guest *guest)
{
	struct pool *pool = guest_pool(guest);
	struct buddy_frame_info info;

	expect_sound(pool);
	guest_destroy(guest);
	expect_sound(pool);
	/* This includes the bounce buffers. */
	for (buddy_pfn_t pfn = 0; pool_next_block(pool, &pfn, pool_end_pfn(pool), &info);)
		assert(info.state != BUDDY_FRAME_ALLOCATED);
	assert(!pool_totals(pool).resident && !pool_totals(pool).promised);
}

static int nr_closed_descriptors(void)
{
	struct pollfd fds[WATCHED_DESCRIPTORS];
	int count = 0;

	for (int fd = 0; fd < WATCHED_DESCRIPTORS; fd++)
		fds[fd] = (struct pollfd){ .fd = fd };
	poll(fds, ARRAY_SIZE(fds), 0);
	for (int fd = 0; fd < WATCHED_DESCRIPTORS; fd++)
		count += fds[fd].revents == POLLNVAL;
	return count;
}

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size)
{
	/* Its own descriptor stays open, and must not be counted against the first input. */
	lasting_pool();

	int before = nr_closed_descriptors();

	fuzz(&(struct input){ bytes, size });
	assert(nr_closed_descriptors() == before);
	return 0;
}
