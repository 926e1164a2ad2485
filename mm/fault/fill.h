/*
 * Serving one fault, by making its page active. An untouched block gets an order-9 frame if one
 * comes easily, and single frames otherwise. Nothing here waits for memory.
 */
#ifndef MM_FAULT_FILL_H
#define MM_FAULT_FILL_H

#include "mm/reclaim/oom.h"
#include "mm/store/swap.h"

/* The aligned neighbours that are backed with a page. No guest node ends within them. */
#define CLUSTER_PAGES 32u
#define NO_FRAME UINT64_MAX

struct fault {
	struct guest *guest;
	guest_page_t page;
	bool cluster;               /* back its neighbours too */
	bool may_allocate;          /* it would overtake nobody in the queue */
	bool from_reserve;          /* go below the min watermark */
	struct swap_window *window; /* NULL if it may not wait for the swap file */
	struct frame_wait *wait;    /* its place in the queue for frames, if it can have one */
	buddy_pfn_t frame;          /* found for it by the slow path, or NO_FRAME; fill takes it */
	bool loads; /* its page is stored or saved, so those ahead may come too; fill sets it */
	unsigned nr_filled; /* by the last call */
};

/*
 * Makes the fault's page active. -ENOMEM: that needs a frame. -EWOULDBLOCK: it needs a swap window.
 * -EIO: the swap file cannot be read. -EBADMSG: nor can the snapshot. -EFAULT: the host refused to
 * map an inactive page. -ENOBUFS: the host has no new page. With a window, a failure of a file or
 * of the host is retried for a while first.
 */
must_check int fault_fill(struct fault *fault);
/* Backs an untouched block with an order-9 frame, if one comes easily. */
int fault_fill_huge(struct guest *guest, struct block *block);
/* Loads saved pages that nobody has asked for yet, as long as frames come easily. */
void fault_fill_ahead(struct guest *guest, uint64_t index, const struct page_mask *pages);
/* The message for a failure of a file or of the host. */
struct error fault_explain(const struct guest *guest, int ret);

#endif
