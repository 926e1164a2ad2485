/* Accounting for an out-of-memory pool: which guest to kill, and what to tell the user. */
#ifndef MM_RECLAIM_CHARGE_H
#define MM_RECLAIM_CHARGE_H

#include "mm/core/guest.h"

#define NR_LARGEST_GUESTS 3

/* A guest's charge is what ending it would free: frames on the nodes at hand, and swap slots. */
struct charge {
	uint64_t nr_pages;
	char name[GUEST_NAME_MAX + 1];
};

struct charges {
	struct charge largest[NR_LARGEST_GUESTS];
	/* The largest that is not pinned, within its guarantee or killed already. May be NULL. */
	struct guest *victim;
	uint64_t victim_pages;
	bool one_is_ending;                /* and will free something */
	uint64_t nr_guaranteed, nr_stored; /* frames there */
};

/* Keeps a reference to the victim until charges_release(). Its work grows with the store. */
void charges_gather(struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone,
		    struct charges *charges);
void charges_release(struct charges *charges);
/* Adds to a message: the largest guests, the store, swap, guarantees, and what would help. */
void charges_explain(const struct pool *pool, const struct charges *charges, struct error *message);

#endif
