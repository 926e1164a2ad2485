/* Backing pages for a caller who cannot wait for ever: a launch, and the loader. */
#ifndef MM_FAULT_POPULATE_H
#define MM_FAULT_POPULATE_H

#include "mm/core/guest.h"

/* With `cluster`, its neighbours too. */
int populate_page(struct guest *guest, uint64_t page, bool cluster, struct error *error);
int populate_guest(struct guest *guest, struct error *error);

/*
 * A restart. Wiping leaves memory that is all zeros. In a pool without room for every guest it
 * keeps its frames, or a neighbour could take them before it is loaded. Until
 * populate_end_restart(), a page that is written and has no frame gets one in exchange for one that
 * has not been written.
 */
void populate_wipe(struct guest *guest);
void populate_note_write(struct guest *guest, uint64_t page);
void populate_end_restart(struct guest *guest);

#endif
