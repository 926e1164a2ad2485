/*
 * The attacks of the hostile mode, and what they share. Each gets a device that has just been
 * started, and may leave it in any state.
 *
 * Whatever a device is led to write or discard lies in the work area: in the arena at its start,
 * or in the victim pages after that. No request that a device should accept changes a disk or
 * sends a network frame.
 */
#pragma once

#include <linux/virtio_balloon.h>

#include "guest/exerciser/disk.h"
#include "guest/exerciser/work.h"

#define ARENA_PAGES (BLOCK_BYTES / PAGE_BYTES)
#define ATTACK_MAX_QUEUES 4
#define NET_HEADER_BYTES 12

enum {
	INFLATE_QUEUE,
	DEFLATE_QUEUE,
	STATS_QUEUE,
	REPORT_QUEUE
};

enum {
	NET_RECEIVE_QUEUE,
	NET_TRANSMIT_QUEUE
};

enum outcome {
	OUTCOME_NEEDS_RESET,
	OUTCOME_ERROR_STATUS,
	OUTCOME_TOLERATED,
	OUTCOME_UNANSWERED,
	NR_OUTCOMES,
};

/* It is identity-mapped, so a pointer into it is also a guest-physical address. */
struct arena {
	struct virtqueue queues[ATTACK_MAX_QUEUES];
	struct virtio_blk_outhdr header;
	volatile uint8_t status;
	uint32_t pfns[1024];
	struct virtio_balloon_stat stats[1024];
	struct virtio_blk_discard_write_zeroes discards[1024];
	/* Stays zero, and is long enough for a queue of any size. */
	uint8_t empty_ring[512 << 10] __attribute__((aligned(PAGE_BYTES)));
	uint8_t data[1 << 20];
};

struct attack {
	struct virtio_device device;
	unsigned nr_queues;
	bool receiving; /* attack a network card's receive queue, not its transmit queue */
	struct arena *arena;
	uint64_t round; /* attacks take their variants in turn, so that a short run has them all */
	uint64_t random_state;
};

uint64_t attack_random(struct attack *attack);
uint64_t attack_below(struct attack *attack, uint64_t limit);

/* A page of the work area beyond the arena. */
uint64_t attack_victim_page(struct attack *attack);

/* Where RAM ends, below the hole or altogether. */
uint64_t attack_ram_end(bool below_hole);

/* Resets the device and starts it properly. */
bool attack_start(struct attack *attack);

/* A queue whose requests the device answers at once. A receive queue needs waiting frames. */
struct virtqueue *attack_pick_queue(struct attack *attack);

/* Describes a valid request from descriptor 0, without offering it. Returns the chain's length. */
unsigned attack_describe_valid(struct attack *attack, struct virtqueue *queue);

/* What the device's state says now; and the same once it has answered all that a queue offers. */
enum outcome attack_outcome(const struct attack *attack);
enum outcome attack_await(const struct attack *attack, const struct virtqueue *queue);

/* Submits a chain and awaits the answer. */
enum outcome attack_call(const struct attack *attack, struct virtqueue *queue,
			 const struct virtio_buffer *buffers, unsigned count);

/* attack_queues.c */
enum outcome attack_loop(struct attack *attack);
enum outcome attack_range(struct attack *attack);
enum outcome attack_reset(struct attack *attack);
enum outcome attack_flood(struct attack *attack);

/* attack_balloon.c */
enum outcome attack_pages(struct attack *attack);
enum outcome attack_stats(struct attack *attack);

/* attack_registers.c */
enum outcome attack_registers(struct attack *attack);

/* attack_disk.c */
enum outcome attack_disk(struct attack *attack);

/* attack_net.c */
enum outcome attack_frames(struct attack *attack);
