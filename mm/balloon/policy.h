/*
 * The balloon policy, for the balloons that the user has not set. Its worker inflates those of
 * guests with memory to spare while nodes are short, backs off from a guest that struggles, and
 * deflates when there is room again. estimate.h says what a guest can spare.
 */
#ifndef MM_BALLOON_POLICY_H
#define MM_BALLOON_POLICY_H

#include "mm/core/guest.h"

void balloon_policy_create(struct pool *pool);
/* Wakes the worker when a node is short or a balloon has changed. Its runs are rate-limited. */
void balloon_policy_wake(struct pool *pool);

/*
 * Whether, at the worker's last run, a guest other than except might yet free frames on these
 * nodes.
 */
bool balloon_policy_can_help(struct pool *pool, buddy_nodes_t nodes, const struct guest *except);
/*
 * Asks every guest again, even one that has lately failed to inflate. Reclaim does this when it has
 * found nothing else.
 */
void balloon_policy_ask_all(struct pool *pool);
/* Raises the guest's target towards this one. Returns whether it had anything to spare. */
bool balloon_policy_ask(struct guest *guest, uint64_t target);

/* A guest may need memory in order to give some back, and may then go below the min watermark. */
bool balloon_may_use_reserve(struct guest *guest);
/*
 * Counts frames that the guest took from the reserve, until its balloon frees as many. 0 means that
 * it could get none, which uses its allowance up.
 */
void balloon_charge_reserve(struct guest *guest, uint64_t nr_frames);
/* Forgets what the guest took from the reserve, once the pool has memory again. */
void balloon_clear_reserve(struct guest *guest);

#endif
