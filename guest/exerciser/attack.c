#include "guest/exerciser/attack.h"

#include <linux/virtio_config.h>
#include <linux/virtio_mmio.h>

#include "guest/exerciser/clock.h"
#include "guest/exerciser/lib.h"

#define TIMEOUT_NS (2000 * NS_PER_MS)

_Static_assert(sizeof(struct arena) <= ARENA_PAGES * PAGE_BYTES, "the arena is too large");

uint64_t attack_random(struct attack *attack)
{
	uint64_t state = attack->random_state = attack->random_state * 6364136223846793005ULL + 1;

	/* The low bits of a congruential generator are poor. */
	return state ^ state >> 32;
}

uint64_t attack_below(struct attack *attack, uint64_t limit)
{
	return (unsigned __int128)attack_random(attack) * limit >> 64;
}

uint64_t attack_victim_page(struct attack *attack)
{
	return ARENA_PAGES + attack_below(attack, work_nr_pages() - ARENA_PAGES);
}

uint64_t attack_ram_end(bool below_hole)
{
	const struct pvh_memory_range *map = physical_to_pointer(pvh_start->memory_map_address);
	uint64_t end = 0;

	for (unsigned i = 0; i < pvh_start->nr_memory_ranges; i++)
		if (map[i].type == PVH_MEMORY_RAM && map[i].address >= end &&
		    (!below_hole || map[i].address < IDENTITY_MAP_BYTES))
			end = map[i].address + map[i].size_bytes;
	return end;
}

bool attack_start(struct attack *attack)
{
	struct virtio_device *device = &attack->device;
	uint64_t features = 0;

	if (device->id == VIRTIO_ID_BALLOON)
		features = 1 << VIRTIO_BALLOON_F_STATS_VQ | 1 << VIRTIO_BALLOON_F_REPORTING;
	else if (device->id == VIRTIO_ID_BLOCK)
		features = 1 << VIRTIO_BLK_F_FLUSH | 1 << VIRTIO_BLK_F_DISCARD;
	if (!virtio_negotiate(device, features))
		return false;
	if (device->id == VIRTIO_ID_BALLOON)
		attack->nr_queues = REPORT_QUEUE + virtio_has(device, VIRTIO_BALLOON_F_REPORTING);
	else
		attack->nr_queues = device->id == VIRTIO_ID_NET ? NET_TRANSMIT_QUEUE + 1 : 1;
	for (unsigned i = 0; i < attack->nr_queues; i++)
		if (!virtqueue_init(&attack->arena->queues[i], device, i))
			return false;
	attack->arena->status = DISK_NO_STATUS;
	virtio_start(device);
	return true;
}

struct virtqueue *attack_pick_queue(struct attack *attack)
{
	unsigned number = attack_below(attack, attack->nr_queues);

	if (attack->device.id == VIRTIO_ID_NET)
		number = attack->receiving ? NET_RECEIVE_QUEUE : NET_TRANSMIT_QUEUE;
	else if (number == STATS_QUEUE)
		number = INFLATE_QUEUE;
	return &attack->arena->queues[number];
}

unsigned attack_describe_valid(struct attack *attack, struct virtqueue *queue)
{
	struct arena *arena = attack->arena;
	struct virtio_buffer chain[3] = { { (uint64_t)arena->data, PAGE_BYTES, true } };
	unsigned count = 1;

	if (attack->device.id == VIRTIO_ID_BLOCK) {
		uint64_t size_bytes = min_u64(disk_nr_sectors(&attack->device) * SECTOR_BYTES,
					      PAGE_BYTES << attack_below(attack, 7));

		arena->header = (struct virtio_blk_outhdr){ .type = VIRTIO_BLK_T_IN };
		chain[0] = (struct virtio_buffer){ (uint64_t)&arena->header, sizeof(arena->header),
						   false };
		chain[count++] = (struct virtio_buffer){ (uint64_t)arena->data, size_bytes, true };
		chain[count++] = (struct virtio_buffer){ (uint64_t)&arena->status, 1, true };
	} else if (attack->device.id == VIRTIO_ID_NET && !attack->receiving) {
		chain[0] = (struct virtio_buffer){ (uint64_t)arena->empty_ring, NET_HEADER_BYTES,
						   false };
	} else if (attack->device.id == VIRTIO_ID_BALLOON && queue->number != REPORT_QUEUE) {
		for (size_t i = 0; i < ARRAY_SIZE(arena->pfns); i++)
			arena->pfns[i] = work_physical_address(ARENA_PAGES + i) / PAGE_BYTES;
		chain[0] =
			(struct virtio_buffer){ (uint64_t)arena->pfns, sizeof(arena->pfns), false };
	}
	virtqueue_describe(queue, chain, count);
	return count;
}

enum outcome attack_outcome(const struct attack *attack)
{
	if (virtio_read(&attack->device, VIRTIO_MMIO_STATUS) & VIRTIO_CONFIG_S_NEEDS_RESET)
		return OUTCOME_NEEDS_RESET;

	uint8_t status = attack->arena->status;

	return status == VIRTIO_BLK_S_IOERR || status == VIRTIO_BLK_S_UNSUPP ? OUTCOME_ERROR_STATUS
									     : OUTCOME_TOLERATED;
}

enum outcome attack_await(const struct attack *attack, const struct virtqueue *queue)
{
	uint64_t start_ns = clock_ns();

	for (;;) {
		bool late = clock_ns() - start_ns > TIMEOUT_NS;
		bool idle = virtqueue_idle(queue);
		enum outcome outcome = attack_outcome(attack);

		if (idle || outcome == OUTCOME_NEEDS_RESET)
			return outcome;
		if (late)
			return OUTCOME_UNANSWERED;
		clock_relax(start_ns);
	}
}

enum outcome attack_call(const struct attack *attack, struct virtqueue *queue,
			 const struct virtio_buffer *buffers, unsigned count)
{
	virtqueue_submit(queue, buffers, count);
	return attack_await(attack, queue);
}
