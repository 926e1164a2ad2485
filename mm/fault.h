/*
 * Demand faults. Each guest has a thread that serves its own, so one guest's wait for memory is
 * never another's. An untouched block gets an order-9 frame if one comes easily, and single frames
 * otherwise.
 */
#ifndef MM_FAULT_H
#define MM_FAULT_H

#include "mm/guest.h"

int fault_start(struct guest *guest, struct error *error);
void fault_stop(struct guest *guest);

/* Backs a page for a caller who cannot wait for ever: one pass through the slow path. */
int fault_back_page(struct guest *guest, uint64_t page, struct error *error);
/* Backs a locked block. -ENOMEM if no order-9 frame comes easily, -EINVAL if it cannot take one. */
int fault_back_huge(struct guest *guest, struct block *block);
/* Backs every page. */
int fault_populate(struct guest *guest, struct error *error);

#endif
