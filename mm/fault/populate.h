/* Backing pages for a caller who cannot wait for ever: a launch, and the loader. */
#ifndef MM_FAULT_POPULATE_H
#define MM_FAULT_POPULATE_H

#include "mm/core/guest.h"

void populate_create(struct guest *guest);
void populate_destroy(struct guest *guest);

/* With `cluster`, its neighbours too. */
int populate_page(struct guest *guest, guest_page_t page, bool cluster, struct error *error);
int populate_guest(struct guest *guest, struct error *error);
/* For a clone: the pages that it is likely to touch first, if the pool has room for them. */
void populate_prefetch(struct guest *guest);

/*
 * A restart. Wiping leaves memory that is all zeros. In a pool without room for every guest, a
 * neighbour could take its frames before it is loaded. So it keeps as many as the loader has needed
 * before, or its minimum if that is more. Until populate_end_restart(), a page that is written and
 * has no frame gets one in exchange for one that the loader does not use.
 */
void populate_wipe(struct guest *guest);
void populate_note_write(struct guest *guest, guest_page_t page);
void populate_end_restart(struct guest *guest);

#endif
