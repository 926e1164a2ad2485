/* Reading and writing a guest's memory through its map. Only guest_touch() can wait for ever. */
#ifndef MM_FAULT_ACCESS_H
#define MM_FAULT_ACCESS_H

#include "mm/core/core.h"
#include "mm/store/saved.h"

/*
 * Reading changes no page's state, and returns -EBADMSG if the backing snapshot cannot be read.
 * Device threads pass NULL for the error, because their sandbox forbids the calls that find the
 * cause. Writing fails with a message when no frame can be found.
 */
int guest_read(struct guest *guest, uint64_t address, void *data, size_t size, struct error *error);
int guest_write(struct guest *guest, uint64_t address, const void *data, size_t size,
		struct error *error);
/*
 * Reads a block into data, which is page-aligned, wherever its pages are. Only found->pages are
 * filled in; the others are zeros, or ballooned.
 */
int guest_read_block(struct guest *guest, uint64_t index, struct saved_block *found, uint8_t *data,
		     struct error *error);

/*
 * Lets the guest's faults take up to so many frames from below the min watermark, so that threads
 * which wait for memory can come to a halt. 0 ends that.
 */
void guest_lend_reserve(struct guest *guest, uint64_t nr_frames);
/* For the guest's own threads alone: waits until a span is backed. */
void guest_touch(const uint8_t *span, size_t size);
/* Never waits for memory: -EAGAIN if a page of the span has no frame. */
int guest_try_write(struct guest *guest, uint8_t *span, const uint8_t *data, size_t size);

/*
 * Bounce buffers for direct I/O. The host pins the pages of a direct request, and a pinned page
 * cannot move, so such requests use a few unmovable frames of the DMA32 zone instead of the
 * guest's. The buffers exist while a disk is attached to them, and all guests share them.
 */
#define BOUNCE_ORDER 6
#define BOUNCE_BYTES (PAGE_BYTES << BOUNCE_ORDER)

void bounce_create(struct pool *pool);
int bounce_attach(struct pool *pool, struct error *error);
void bounce_detach(struct pool *pool);
/*
 * Returns a buffer, or NULL while all are in use: waiting would tie one guest's disk to the speed
 * of another's.
 */
void *bounce_get(struct pool *pool);
void bounce_put(struct pool *pool, void *buffer);

#endif
