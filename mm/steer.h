/*
 * Steering the balloons that the user has not set: inflate those of guests with memory to spare
 * while nodes are short, back off from a guest that struggles, deflate when there is room again.
 * Statistics are the guest's word. A guest that lies only changes what it is asked for itself.
 */
#ifndef MM_STEER_H
#define MM_STEER_H

#include "mm/guest.h"

/* One step towards deficit frames on short_nodes. Returns the ms until the next, or NEVER. */
uint64_t steer(struct pool *pool, buddy_nodes_t short_nodes, uint64_t deficit);
/* Whether it is worth waiting for the balloons of guests other than except. */
bool steer_can_help(struct pool *pool, buddy_nodes_t nodes, const struct guest *except);
/* The last thing before a guest is paused. Returns whether it had anything to spare. */
bool steer_ask_own_balloon(struct guest *guest);

/* What a guest has been asked for, and can be expected to send. */
enum steer_awaited {
	STEER_NOTHING,
	STEER_STATS,
	STEER_PAGES
};

enum steer_awaited steer_awaited_from(struct guest *guest);

#endif
