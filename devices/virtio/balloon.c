/* virtio-balloon: the queues and the configuration. mm/balloon/ does the rest. */
#include <linux/virtio_ids.h>

#include "devices/virtio/types.h"

#define INFLATE_QUEUE 0
#define DEFLATE_QUEUE 1
#define PFNS_AT_ONCE 256
#define MAX_STATS_ENTRIES 64
/* An inflation counts as over after a pause, which must be longer if the target is not yet met. */
#define FLUSH_MS 20
#define FLUSH_SHORT_OF_TARGET_MS 1000

struct balloon_device {
	struct virtio_device virtio;
	_Atomic uint32_t actual, poison_value; /* what the driver wrote */
	uint64_t announced_target, inflated_ms;
	bool has_stats_buffer; /* returning it is how we ask for statistics */
	uint16_t stats_head;
};

static struct balloon_device *balloon_of(struct virtio_device *device)
{
	return container_of(device, struct balloon_device, virtio);
}

static void read_config(struct virtio_device *device, void *config)
{
	*(struct virtio_balloon_config *)config = (struct virtio_balloon_config){
		.num_pages = balloon_read_target(device->guest),
		.actual = balloon_of(device)->actual,
		.poison_val = balloon_of(device)->poison_value,
	};
}

static void write_config(struct virtio_device *device, uint64_t offset, uint32_t value)
{
	if (offset == offsetof(struct virtio_balloon_config, actual))
		balloon_of(device)->actual = value;
	else if (offset == offsetof(struct virtio_balloon_config, poison_val))
		balloon_of(device)->poison_value = value;
}

static void activate(struct virtio_device *device)
{
	balloon_attach(device->guest, virtio_has(device, VIRTIO_BALLOON_F_STATS_VQ),
		       virtio_has(device, VIRTIO_BALLOON_F_MUST_TELL_HOST));
}

static void reset(struct virtio_device *device)
{
	struct balloon_device *balloon = balloon_of(device);

	balloon->actual = 0;
	balloon->poison_value = 0;
	balloon->announced_target = 0;
	balloon->has_stats_buffer = false;
	balloon_reset(device->guest);
}

static void transfer(struct virtio_device *device, struct codec *codec)
{
	struct balloon_status status = balloon_status(device->guest);
	struct balloon_device *balloon = balloon_of(device);

	codec_number(codec, balloon->actual, 4);
	codec_number(codec, balloon->poison_value, 4);
	codec_number(codec, balloon->announced_target, 8);
	codec_flag(codec, balloon->has_stats_buffer);
	codec_number(codec, balloon->stats_head, 2);
	codec_flag(codec, status.manual);
	codec_number(codec, status.wanted, 8);
	codec_number(codec, status.target, 8);
	if (codec->loading)
		balloon_restore(device->guest, status);
}

/* Returns whether there was a request. */
static bool serve_pages(struct virtio_device *device, unsigned queue,
			void (*apply)(struct guest *, const uint32_t *, size_t))
{
	struct virtq_request request;
	uint32_t pfns[PFNS_AT_ONCE];
	bool served = false;

	for (; virtio_next(device, queue, &request); served = true) {
		while (request.readable.size && !device->stopping)
			apply(device->guest, pfns,
			      virtq_read(&request.readable, pfns, sizeof(pfns)) / sizeof(pfns[0]));
		virtio_complete(device, queue, request.head, 0);
	}
	return served;
}

static void serve_stats(struct balloon_device *balloon, unsigned queue)
{
	struct virtio_device *device = &balloon->virtio;
	struct virtq_request request;

	if (!balloon->has_stats_buffer && virtio_next(device, queue, &request)) {
		struct virtio_balloon_stat entries[MAX_STATS_ENTRIES];
		size_t count = virtq_read(&request.readable, entries, sizeof(entries)) /
			       sizeof(entries[0]);
		struct balloon_stats stats = { 0 };

		for (size_t i = 0; i < count; i++) {
			if (entries[i].tag < BALLOON_NR_STATS) {
				stats.values[entries[i].tag] = entries[i].val;
				stats.present |= BIT(entries[i].tag);
			}
		}
		balloon_put_stats(device->guest, &stats);
		balloon->has_stats_buffer = true;
		balloon->stats_head = request.head;
	}
	if (balloon->has_stats_buffer && balloon_take_stats_request(device->guest)) {
		balloon->has_stats_buffer = false;
		virtio_complete(device, queue, balloon->stats_head, 0);
	}
}

static void discard_reported(struct guest *guest, struct virtq_stream *stream)
{
	while (stream->size) {
		struct virtq_segment range = virtq_take(stream, UINT32_MAX);
		uint64_t offset = guest_page_of(guest, range.bytes).nr * PAGE_BYTES +
				  range.address % PAGE_BYTES;
		uint64_t first = div_up(offset, PAGE_BYTES);

		balloon_report_free(guest, guest_page(first),
				    excess((offset + range.size) / PAGE_BYTES, first));
	}
}

static void serve_reports(struct balloon_device *balloon, unsigned queue)
{
	struct virtio_device *device = &balloon->virtio;
	struct virtq_request request;

	while (virtio_next(device, queue, &request)) {
		/* A discarded page comes back as zeros, and the guest expects its poison. */
		if (!virtio_has(device, VIRTIO_BALLOON_F_PAGE_POISON) || !balloon->poison_value) {
			discard_reported(device->guest, &request.readable);
			discard_reported(device->guest, &request.writable);
		}
		virtio_complete(device, queue, request.head, 0);
	}
}

static uint64_t work(struct virtio_device *device)
{
	struct balloon_device *balloon = balloon_of(device);
	struct guest *guest = device->guest;
	unsigned queue = DEFLATE_QUEUE + 1; /* the optional queues are numbered without gaps */

	device->wake = (struct pollfd){ balloon_doorbell(guest), POLLIN, 0 };
	doorbell_clear(balloon_doorbell(guest));
	uint64_t target = balloon_status(guest).target;

	if (target != balloon->announced_target) {
		balloon->announced_target = target;
		virtio_config_changed(device);
	}
	serve_pages(device, DEFLATE_QUEUE, balloon_deflate);
	if (serve_pages(device, INFLATE_QUEUE, balloon_inflate))
		balloon->inflated_ms = now_ms();
	if (virtio_has(device, VIRTIO_BALLOON_F_STATS_VQ))
		serve_stats(balloon, queue++);
	if (virtio_has(device, VIRTIO_BALLOON_F_REPORTING))
		serve_reports(balloon, queue);

	uint64_t flush_ms =
		balloon->inflated_ms +
		(guest_stat(guest, STAT_BALLOONED) < target ? FLUSH_SHORT_OF_TARGET_MS : FLUSH_MS);

	if (now_ms() >= flush_ms)
		balloon_flush(guest);
	return balloon_needs_flush(guest) ? flush_ms : NEVER;
}

struct virtio_device *virtio_balloon_create(struct guest *guest)
{
	static const struct virtio_type type = {
		.id = VIRTIO_ID_BALLOON,
		.name = "balloon",
		.nr_queues = 4,
		.optional_features = BIT(VIRTIO_BALLOON_F_REPORTING),
		.read_config = read_config,
		.write_config = write_config,
		.activate = activate,
		.reset = reset,
		.transfer = transfer,
		.work = work,
	};
	uint64_t features = BIT(VIRTIO_BALLOON_F_MUST_TELL_HOST) | BIT(VIRTIO_BALLOON_F_STATS_VQ) |
			    BIT(VIRTIO_BALLOON_F_DEFLATE_ON_OOM) |
			    BIT(VIRTIO_BALLOON_F_PAGE_POISON);

	if (balloon_offers_reporting(guest))
		features |= BIT(VIRTIO_BALLOON_F_REPORTING);
	return virtio_create(&type, sizeof(struct balloon_device), guest, features);
}
