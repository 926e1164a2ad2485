#include "guest/exerciser/balloon.h"

#include <linux/virtio_balloon.h>

#include "guest/exerciser/balloon_stats.h"
#include "guest/exerciser/clock.h"
#include "guest/exerciser/lib.h"
#include "guest/exerciser/virtio.h"

#define PAGES_PER_REQUEST 256
#define RETRY_NS (200 * NS_PER_MS)
#define CONFIG(field) offsetof(struct virtio_balloon_config, field)

static struct virtio_device device;
static struct virtqueue inflate_queue, deflate_queue, stats_queue, report_queue;
static bool running;
static uint64_t poison_word;

/* The request being gathered. */
static uint32_t request[PAGES_PER_REQUEST];
static unsigned request_pages;

static uint64_t inflate_cursor; /* the search for free pages goes down from here, and wraps */
static uint64_t deflate_cursor; /* no page below this was inflated for the target */
static uint64_t retry_at_ns;

static void send_request(struct virtqueue *queue)
{
	struct virtio_buffer buffer = { (uint64_t)request, request_pages * sizeof(*request),
					false };

	if (!request_pages)
		return;
	virtqueue_call(queue, &buffer, 1);
	request_pages = 0;
	virtio_config_write(&device, CONFIG(actual), work_count(PAGES_INFLATED));
}

static void add_to_request(struct virtqueue *queue, uint64_t page, enum page_state state)
{
	work_set_state(page, state);
	request[request_pages++] = work_physical_address(page) >> VIRTIO_BALLOON_PFN_SHIFT;
	if (request_pages == PAGES_PER_REQUEST)
		send_request(queue);
}

static void send_stats(void)
{
	static struct virtio_balloon_stat stats[BALLOON_NR_TAGS];
	unsigned count = balloon_stats_gather(stats, balloon_has(VIRTIO_BALLOON_F_DEFLATE_ON_OOM));
	struct virtio_buffer buffer = { (uint64_t)stats, count * sizeof(*stats), false };

	virtqueue_submit(&stats_queue, &buffer, 1);
}

static bool init_queues(void)
{
	unsigned number = 0;

	return virtqueue_init(&inflate_queue, &device, number++) &&
	       virtqueue_init(&deflate_queue, &device, number++) &&
	       (!virtio_has(&device, VIRTIO_BALLOON_F_STATS_VQ) ||
		virtqueue_init(&stats_queue, &device, number++)) &&
	       (!virtio_has(&device, VIRTIO_BALLOON_F_REPORTING) ||
		virtqueue_init(&report_queue, &device, number));
}

const char *balloon_start(uint64_t wanted_features, uint32_t poison_value)
{
	if (running)
		return "already on";
	if (!virtio_find(&device, VIRTIO_ID_BALLOON, 0))
		return "no device";
	if (!virtio_negotiate(&device, wanted_features))
		return "features refused";
	if (!init_queues())
		return "queue missing or too small";
	running = true;
	poison_word = 0;
	if (balloon_has(VIRTIO_BALLOON_F_PAGE_POISON)) {
		virtio_config_write(&device, CONFIG(poison_val), poison_value);
		poison_word = (uint64_t)poison_value << 32 | poison_value;
	}
	/* Before DRIVER_OK, as Linux does. */
	if (balloon_has(VIRTIO_BALLOON_F_STATS_VQ))
		send_stats();
	virtio_start(&device);
	virtio_config_write(&device, CONFIG(actual), 0);
	return NULL;
}

void balloon_stop(void)
{
	virtio_reset(&device);
	running = false;
	work_change_states((struct page_range){ 0, work_nr_pages(), 1 }, PAGES_INFLATED, PAGE_FREE);
}

bool balloon_running(void)
{
	return running;
}

bool balloon_has(unsigned feature)
{
	return running && virtio_has(&device, feature);
}

uint32_t balloon_target_pages(void)
{
	return virtio_config_read(&device, CONFIG(num_pages));
}

static bool grow(uint64_t wanted_pages)
{
	uint64_t count =
		min_u64(min_u64(wanted_pages, PAGES_PER_REQUEST), work_count(1 << PAGE_FREE));

	if (clock_ns() < retry_at_ns)
		return false;
	if (!count) {
		retry_at_ns = clock_ns() + RETRY_NS;
		return false;
	}
	while (count) {
		inflate_cursor = (inflate_cursor ? inflate_cursor : work_nr_pages()) - 1;
		if (work_state(inflate_cursor) == PAGE_FREE) {
			add_to_request(&inflate_queue, inflate_cursor, PAGE_INFLATED_FOR_TARGET);
			deflate_cursor = min_u64(deflate_cursor, inflate_cursor);
			count--;
		}
	}
	send_request(&inflate_queue);
	return true;
}

static bool shrink(uint64_t excess_pages)
{
	uint64_t count = min_u64(min_u64(excess_pages, PAGES_PER_REQUEST),
				 work_count(1 << PAGE_INFLATED_FOR_TARGET));

	if (!count)
		return false;
	for (; count; deflate_cursor++) {
		if (work_state(deflate_cursor) == PAGE_INFLATED_FOR_TARGET) {
			add_to_request(&deflate_queue, deflate_cursor, PAGE_FREE);
			count--;
		}
	}
	send_request(&deflate_queue);
	return true;
}

bool balloon_serve(void)
{
	if (!running)
		return false;
	if (balloon_has(VIRTIO_BALLOON_F_STATS_VQ) && virtqueue_idle(&stats_queue))
		send_stats();

	uint64_t target = balloon_target_pages();
	uint64_t actual = work_count(PAGES_INFLATED);

	if (target > actual && grow(target - actual))
		return true;
	/* Pages may become free before the next inflation, which must start from the top again. */
	inflate_cursor = 0;
	return target < actual && shrink(actual - target);
}

static uint64_t send_range(struct virtqueue *queue, struct page_range range, unsigned states,
			   enum page_state state)
{
	uint64_t count = 0;

	for (uint64_t page = range.first; page < range.end; page += range.stride) {
		if (work_page_is(page, states)) {
			add_to_request(queue, page, state);
			count++;
		}
	}
	send_request(queue);
	return count;
}

uint64_t balloon_inflate(struct page_range range)
{
	return send_range(&inflate_queue, range, PAGES_OWNED, PAGE_INFLATED_BY_COMMAND);
}

uint64_t balloon_deflate(struct page_range range, unsigned states)
{
	return send_range(&deflate_queue, range, states, PAGE_FREE);
}

uint64_t balloon_report(struct page_range range)
{
	struct virtio_buffer runs[VIRTQUEUE_SIZE];
	unsigned nr_runs = 0;
	uint64_t run_end = 0;

	for (uint64_t page = range.first; page < range.end; page += range.stride) {
		uint64_t address = work_physical_address(page);

		if (!work_page_is(page, PAGES_OWNED))
			continue;
		if (balloon_has(VIRTIO_BALLOON_F_PAGE_POISON))
			for (unsigned i = 0; i < WORDS_PER_PAGE; i++)
				work_words(page)[i] = poison_word;
		if (!nr_runs || address != run_end || address % BLOCK_BYTES == 0) {
			if (nr_runs == ARRAY_SIZE(runs)) {
				virtqueue_call(&report_queue, runs, nr_runs);
				nr_runs = 0;
			}
			runs[nr_runs++] = (struct virtio_buffer){ address, 0, true };
		}
		runs[nr_runs - 1].size_bytes += PAGE_BYTES;
		run_end = address + PAGE_BYTES;
	}
	if (nr_runs)
		virtqueue_call(&report_queue, runs, nr_runs);
	return work_change_states(range, PAGES_OWNED, PAGE_FREE);
}

uint64_t balloon_count_lost_poison(struct page_range range)
{
	uint64_t lost = 0;

	/* With a poison of zero the host may drop the pages, and reading would bring them back. */
	if (!poison_word)
		return 0;
	for (uint64_t page = range.first; page < range.end; page += range.stride)
		if (work_page_is(page, PAGES_OWNED))
			for (unsigned i = 0; i < WORDS_PER_PAGE; i++)
				lost += work_words(page)[i] != poison_word;
	return lost;
}
