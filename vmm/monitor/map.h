/*
 * A picture of the pool by owner: map.c gathers it as JSON, and map_print.c draws that.
 *
 * A map cuts each zone into cells of equal size. A cell is [owner, percent]: the index in "owners"
 * of whoever has most of it, and how much of it is in use.
 */
#ifndef VMM_MONITOR_MAP_H
#define VMM_MONITOR_MAP_H

#include "vmm/monitor/command.h"

#define MAP_DEFAULT_CELLS 1024
#define MAP_MAX_CELLS 16384

/* The order of "owners". A store comes after the guests, and "store_owner" then has its index. */
enum {
	MAP_FREE,
	MAP_HELD,
	MAP_BOUNCE,
	MAP_UNUSABLE,
	MAP_FIRST_GUEST,
};

#define MAP_MAX_OWNERS (MAP_FIRST_GUEST + POOL_MAX_GUESTS + 1)

static inline uint64_t cell_owner(const json_t *cell)
{
	return json_integer_value(json_array_get(cell, 0));
}

static inline uint64_t cell_used_percent(const json_t *cell)
{
	return json_integer_value(json_array_get(cell, 1));
}

/* The zones that have memory, with their watermarks. */
json_t *gather_zones(struct pool *pool);
void map_print(FILE *out, json_t *map);
/* The character that stands for a cell: upper case for a guest's that is all in use. */
char map_symbol(const json_t *map, uint64_t owner, uint64_t used_percent);

#endif
