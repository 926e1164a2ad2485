/*
 * A clone's backing snapshot. A clone is a guest that was started from a snapshot. Its pages start
 * out saved: they are in that file, and nowhere else. Each function that takes a block expects its
 * lock.
 */
#ifndef MM_STORE_SNAPSHOT_H
#define MM_STORE_SNAPSHOT_H

#include "mm/core/block.h"
#include "mm/store/saved.h"

/*
 * Marks the snapshot's pages as saved in a new guest, before it joins the pool. `memory` must
 * outlive the guest.
 */
int snapshot_attach(struct guest *guest, const struct saved_memory *memory, struct error *error);
void snapshot_detach(struct guest *guest);

/*
 * Reads pages that the file has. Any failure is -EBADMSG, which snapshot_explain() puts in words.
 */
must_check int snapshot_read_pages(struct guest *guest, struct block *block, unsigned first,
				   unsigned count, uint8_t *data);
void snapshot_explain(const struct guest *guest, struct error *error);

/*
 * Frees the frames of inactive pages that need no keeping: those that equal the file's, zeros and
 * ballooned ones. Returns how many. Without `split`, a huge block that would gain little stays.
 */
unsigned snapshot_drop_clean(struct guest *guest, struct block *block, bool split);

#endif
