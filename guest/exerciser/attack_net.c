/* Attacks on a network card: well-formed chains that can hold no frame. */
#include <linux/if_ether.h>

#include "guest/exerciser/attack.h"
#include "guest/exerciser/lib.h"

#define SMALLEST_BYTES (NET_HEADER_BYTES + ETH_HLEN)
/* The largest MTU, behind a VLAN tag. */
#define LARGEST_BYTES (SMALLEST_BYTES + 4 + ETH_MAX_MTU)
#define CANARY 0x5a

/* The device must send none of these, which only the other end of its tap can tell. */
static enum outcome transmit_no_frame(struct attack *attack, struct virtqueue *queue)
{
	struct virtio_buffer chain[VIRTQUEUE_SIZE];
	unsigned count = 1;

	for (size_t i = 0; i < ARRAY_SIZE(chain); i++)
		chain[i] = (struct virtio_buffer){ (uint64_t)attack->arena->data,
						   sizeof(attack->arena->data), false };
	switch (attack->round % 4) {
	case 0:
		chain[0].size_bytes = 1 + attack_below(attack, SMALLEST_BYTES - 1);
		break;
	case 1:
		chain[0].size_bytes = LARGEST_BYTES + 1;
		break;
	case 2:
		count += attack_below(attack, ARRAY_SIZE(chain));
		break;
	default:
		chain[0].size_bytes = NET_HEADER_BYTES + ETH_DATA_LEN;
		chain[0].device_writes = true;
	}
	return attack_call(attack, queue, chain, count);
}

/* A buffer that is too small for any frame, or not the device's to write. */
static enum outcome receive_no_frame(struct attack *attack, struct virtqueue *queue)
{
	uint8_t *data = attack->arena->data;
	struct virtio_buffer buffer = { (uint64_t)data, PAGE_BYTES, attack->round % 2 };

	if (buffer.device_writes)
		buffer.size_bytes = 1 + attack_below(attack, SMALLEST_BYTES - 1);
	memset(data, CANARY, PAGE_BYTES);

	enum outcome outcome = attack_call(attack, queue, &buffer, 1);
	bool dropped = !queue->used.ring[0].len;

	for (size_t i = 0; i < PAGE_BYTES; i++)
		dropped &= data[i] == CANARY;
	return outcome == OUTCOME_TOLERATED && dropped ? OUTCOME_ERROR_STATUS : outcome;
}

enum outcome attack_frames(struct attack *attack)
{
	struct virtqueue *queue = attack_pick_queue(attack);

	return attack->receiving ? receive_no_frame(attack, queue)
				 : transmit_no_frame(attack, queue);
}
