/*
 * NUMA placement: which nodes and zones a guest's frames come from. That follows from its policy,
 * cpuset (--mems), zone limit and NUMA nodes. Only the policy can change while the guest runs.
 */
#ifndef MM_CORE_PLACEMENT_H
#define MM_CORE_PLACEMENT_H

#include "mm/core/guest.h"

/* Refuses a policy that would leave the guest without a node that has memory. */
int placement_check(const struct guest *guest, struct policy policy, struct error *error);
/* Chooses or checks the pool node behind each guest node. */
int placement_back_guest_nodes(struct guest *guest, struct error *error);
/* Sets the guest's policy, and returns the old one. */
struct policy placement_exchange_policy(struct guest *guest, struct policy policy);

/* The nodes that the policy wants a page on. Anywhere else it is misplaced. */
buddy_nodes_t placement_preferred(struct guest *guest, guest_page_t page);
enum buddy_zone placement_highest_zone(const struct guest *guest);
/* A request for the frame behind a page, which does not wait. */
struct buddy_request placement_request(struct guest *guest, guest_page_t page, unsigned order);
/* Whether one huge frame could back the whole block. */
bool placement_allows_huge(struct guest *guest, uint64_t block_index);

#endif
