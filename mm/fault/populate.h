/*
 * Giving a guest's pages frames without a fault, as a launch and the kernel's loader do. Unlike a
 * fault, this fails when the pool is out of memory.
 */
#ifndef MM_FAULT_POPULATE_H
#define MM_FAULT_POPULATE_H

#include "mm/core/guest.h"

void populate_create(struct guest *guest);
void populate_destroy(struct guest *guest);

/* Backs one page and, with `cluster`, its neighbours too. */
int populate_page(struct guest *guest, guest_page_t page, bool cluster, struct error *error);
int populate_guest(struct guest *guest, struct error *error);
/* Loads a clone's working set (prefetch.h), if the pool has room for it. */
void populate_prefetch(struct guest *guest);

/*
 * For a restart: wiping zeroes the guest's memory. In a pool without room for every guest, a
 * neighbour could take its frames before it is loaded. So the guest keeps as many as the loader has
 * needed before, or its minimum if that is more. Until populate_end_restart(), a page that is
 * written and has no frame gets one in exchange for one that the loader does not use.
 */
void populate_wipe(struct guest *guest);
void populate_note_write(struct guest *guest, guest_page_t page);
void populate_end_restart(struct guest *guest);

#endif
