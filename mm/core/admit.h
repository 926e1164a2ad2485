/*
 * Admission control. The pool may be overcommitted, but the memory that is guaranteed to guests
 * (--min-memory, --populate, --pin) must fit in it.
 */
#ifndef MM_CORE_ADMIT_H
#define MM_CORE_ADMIT_H

#include "mm/core/guest.h"

/* Adds the guest to the pool. While it is populating, all of its memory counts as promised. */
int admit_guest(struct guest *guest, struct error *error);
/* Sets a guest's policy, unless that would leave it no memory or break a guarantee. */
int admit_policy(struct guest *guest, struct policy policy, struct error *error);
/* With admission_lock held: whether the guarantees still fit, after the online nodes changed. */
int admit_recheck(struct pool *pool, struct error *error);

#endif
