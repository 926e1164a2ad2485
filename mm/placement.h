/*
 * Where a guest's frames should come from: its policy, cpuset (--mems), zone limit and NUMA nodes.
 * Only the policy can change while the guest runs, under its placement_lock.
 */
#ifndef MM_PLACEMENT_H
#define MM_PLACEMENT_H

#include "mm/alloc/buddy.h"
#include "mm/base/text.h"

struct guest;

struct policy {
	enum buddy_policy mode;
	buddy_nodes_t nodes;
};

/* local, preferred:N, bind:LIST or interleave:LIST */
int policy_parse(const char *text, struct policy *policy, struct error *error);
struct short_text policy_format(struct policy policy);

struct policy placement_policy(struct guest *guest);
/* Refuses a policy that would leave the guest without a node that has memory. */
int placement_check(const struct guest *guest, struct policy policy, struct error *error);
/* Chooses or checks the pool node behind each guest node. */
int placement_back_guest_nodes(struct guest *guest, struct error *error);
/* Changes nothing if the check fails, or a guarantee would no longer fit. Moves no page. */
int placement_set_policy(struct guest *guest, struct policy policy, struct error *error);

/* The nodes that the guest may use at all. */
buddy_nodes_t placement_allowed(struct guest *guest);
/* The nodes that the policy wants a page on. Anywhere else it counts as misplaced. */
buddy_nodes_t placement_home(struct guest *guest, uint64_t page);
/* A request for the frame behind a page, which does not wait. */
struct buddy_request placement_request(struct guest *guest, uint64_t page, unsigned order);
/* Whether one huge frame could back the whole block. */
bool placement_allows_huge(struct guest *guest, uint64_t block_index);

#endif
