#include "tests/unit/mm/rig.h"

#include <unistd.h>

enum backing rig_backing;

static void print_log(const char *text)
{
	fprintf(stderr, "log: %s\n", text);
}

unsigned rig_setting(const char *name, unsigned otherwise)
{
	const char *text = getenv(name);

	return text ? strtoul(text, NULL, 10) : otherwise;
}

void rig_ignore_event(void *context, enum guest_event event, const char *message)
{
	(void)context, (void)event, (void)message;
}

void rig_expect_success(int ret, const struct error *error)
{
	if (!ret)
		return;
	fprintf(stderr, "unexpected failure: %s\n", error->text);
	abort();
}

struct pool *rig_pool(struct pool_plan plan)
{
	unsigned nr_nodes = MAX(plan.nr_nodes, 1);
	uint64_t node_bytes = plan.size_bytes / nr_nodes;
	struct pool_config config;
	struct error error;
	struct pool *pool;

	pool_config_init(&config);
	config.nr_memory = config.zones.nr_nodes = nr_nodes;
	for (unsigned node = 0; node < nr_nodes; node++)
		config.memory[node] = (struct pool_range){ node * node_bytes, node_bytes, node };
	config.zones.dma_end = plan.dma_bytes / PAGE_BYTES;
	config.log = print_log;
	config.backing = rig_backing;
	config.prefault = plan.prefault;
	config.compress = plan.compress || plan.dedup;
	config.dedup = plan.dedup;
	config.swap_path = plan.swap_bytes ? "swap" : NULL;
	config.swap_bytes = plan.swap_bytes;
	rig_expect_success(pool_create(&config, &pool, &error), &error);
	return pool;
}

struct guest_config rig_guest_config(struct guest_config config)
{
	snprintf(config.name, sizeof(config.name), "guest");
	config.shares = config.shares ? config.shares : GUEST_DEFAULT_SHARES;
	config.highest_zone = BUDDY_ZONE_MOVABLE;
	return config;
}

struct guest *rig_guest(struct pool *pool, struct guest_config config)
{
	struct guest *guest;
	struct error error;

	config = rig_guest_config(config);
	rig_expect_success(guest_create(pool, &config, rig_ignore_event, NULL, &guest, &error),
			   &error);
	return guest;
}

void rig_end_pool(struct pool *pool)
{
	struct pool_totals totals = pool_totals(pool);
	struct error error;

	rig_expect_success(check_pool(pool, &error), &error);
	assert(!totals.promised && !totals.resident && !totals.swap_used && !totals.held &&
	       !totals.stored && !totals.store_frames);
	pool_destroy(pool);
}

uint8_t *rig_page(const struct guest *guest, uint64_t page)
{
	return guest_span(guest, guest_page_address(guest_page(page)), PAGE_BYTES);
}

void rig_make_page(void *page, uint64_t seed, size_t noise_bytes)
{
	uint64_t *words = memset(page, 0, PAGE_BYTES), state = seed * 0x9e3779b97f4a7c15 + 1;

	for (size_t i = 0; i < noise_bytes / sizeof(*words); i++) {
		state ^= state << 13;
		state ^= state >> 7;
		words[i] = state ^= state << 17;
	}
}

bool rig_save(struct guest *guest, struct saved_memory *memory)
{
	uint64_t nr_blocks = div_up(guest_config(guest)->nr_pages, BLOCK_PAGES);
	uint8_t *data = must(aligned_alloc(PAGE_BYTES, BLOCK_BYTES));
	char path[] = "snapshot-XXXXXX";
	struct saved_block block;
	struct error error;
	int ret = 0;

	*memory = (struct saved_memory){ .fd = mkstemp(path), .path = "snapshot", .id = random() };
	assert(memory->fd >= 0);
	unlink(path);
	for (uint64_t index = 0; !ret && index < nr_blocks; index++) {
		ret = guest_read_block(guest, index, &block, data, &error);
		if (!ret)
			ret = saved_write(memory, block, data);
	}
	free(data);
	if (ret)
		rig_discard(memory);
	return !ret;
}

void rig_discard(struct saved_memory *memory)
{
	close(memory->fd);
	free(memory->blocks);
}
