/* Admission: a guest may be overcommitted, but what it is guaranteed has to fit. */
#ifndef MM_CORE_ADMIT_H
#define MM_CORE_ADMIT_H

#include "mm/core/guest.h"

/* Adds the guest to the pool. While it is populating, all of its memory counts as promised. */
int admit_guest(struct guest *guest, struct error *error);
/* Changes nothing if the guest could not live under it, or a guarantee would no longer fit. */
int admit_policy(struct guest *guest, struct policy policy, struct error *error);
/* With admission_lock held: whether the guarantees still fit, after the online nodes changed. */
int admit_recheck(struct pool *pool, struct error *error);

#endif
