/*
 * The life cycle of a guest: joining the pool, being killed, and leaving.
 *
 * A guest runs, perhaps paused for memory, until it is killed or dying. A killed guest gets no more
 * frames, and its faults wait. A dying one has been halted too, and its faults are ended with
 * zeros.
 */
#ifndef MM_CORE_LIFECYCLE_H
#define MM_CORE_LIFECYCLE_H

#include "mm/core/guest.h"

/* Creates a guest with empty memory, which is not yet in the pool. */
int guest_open(struct pool *pool, const struct guest_config *config, guest_notify_fn *notify,
	       void *notify_context, struct guest **opened, struct error *error);
void guest_close(struct guest *guest);
/* Joining gives the guest an id. Leaving waits until nobody has a reference. */
int guest_join_pool(struct guest *guest, struct error *error);
void guest_leave_pool(struct guest *guest);

/* Sends GUEST_KILLED, so that its owner ends it. Returns false if it is ending already. */
bool guest_kill(struct guest *guest, const char *message);
/* Makes a dying guest run again, for a restart. No thread may be touching its memory. */
void guest_revive(struct guest *guest);

#endif
