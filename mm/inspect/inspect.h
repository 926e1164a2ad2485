/*
 * The memory manager's totals, page maps, consistency check and tunables, for the monitor. Nothing
 * but setting a tunable changes any state.
 */
#ifndef MM_INSPECT_INSPECT_H
#define MM_INSPECT_INSPECT_H

#include "mm/core/core.h"

/* The pool's totals, in pages. */
struct pool_totals {
	uint64_t promised, resident, huge, ballooned;
	uint64_t swap_total, swap_used;
	uint64_t stored, stored_unique;     /* guests' pages; with equal ones once */
	uint64_t store_bytes, store_frames; /* what those take */
	bool has_dedup;
	uint64_t held, held_reclaimable;
	uint64_t idle; /* free frames whose pages the host does not have back yet */
};

struct pool_totals pool_totals(struct pool *pool);

/* A range of a guest's map, in pages. */
struct pagemap_totals {
	uint64_t resident, huge, ballooned, swapped, stored;
	uint64_t resident_in[BUDDY_MAX_NODES][BUDDY_NR_ZONES];
};

struct pagemap_entry {
	bool resident, ballooned, swapped, stored, saved;
	buddy_pfn_t pfn; /* if resident */
	unsigned order;
};

void pagemap_count(struct guest *guest, guest_page_t page, uint64_t nr_pages,
		   struct pagemap_totals *totals);
struct pagemap_entry pagemap_entry(struct guest *guest, guest_page_t page);

/* Verifies the allocator, the arena, guests' maps, the store and swap, while guests run. */
int check_pool(struct pool *pool, struct error *error);

/* The pool's tunables and the allocator's, as one list: a name and a line of help, or NULL. */
const char *tunable_at(unsigned index, const char **help);
/*
 * Finds a tunable. Names may be in any case, and may start with "vm." as in sysctl. Values are
 * text.
 */
int tunable_find(const char *text, const char **name, const char **help, struct error *error);
struct short_text tunable_get(struct pool *pool, const char *name);
int tunable_set(struct pool *pool, const char *name, const char *value, struct error *error);

#endif
