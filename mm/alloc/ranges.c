#include "mm/alloc/ranges.h"

#include <errno.h>
#include <stdlib.h>

#include "mm/alloc/internal.h"

#define ADDRESS_LIMIT (BUDDY_MAX_PFN << BUDDY_FRAME_SHIFT)

struct buddy_ranges *buddy_ranges_create(void)
{
	return calloc(1, sizeof(struct buddy_ranges));
}

void buddy_ranges_destroy(struct buddy_ranges *ranges)
{
	if (!ranges)
		return;
	free(ranges->memory.ranges);
	free(ranges->reserved.ranges);
	free(ranges);
}

/* Sorts the range in, and then joins those that touch or overlap. */
static int set_insert(struct range_set *set, struct range range)
{
	struct range *all = reallocarray(set->ranges, set->count + 1, sizeof(*all));
	size_t at = set->count, kept = 0;

	if (!all)
		return -ENOMEM;
	for (; at && all[at - 1].start > range.start; at--)
		all[at] = all[at - 1];
	all[at] = range;
	for (size_t i = 1; i <= set->count; i++) {
		if (all[i].start <= all[kept].end && all[i].node == all[kept].node)
			all[kept].end = max_u64(all[kept].end, all[i].end);
		else
			all[++kept] = all[i];
	}
	set->ranges = all;
	set->count = kept + 1;
	return 0;
}

static const struct range *set_find_overlap(const struct range_set *set, uint64_t start,
					    uint64_t end)
{
	for (size_t i = 0; i < set->count; i++)
		if (set->ranges[i].start < end && start < set->ranges[i].end)
			return &set->ranges[i];
	return NULL;
}

int buddy_ranges_add(struct buddy_ranges *ranges, uint64_t start, uint64_t size, unsigned node)
{
	if (node >= BUDDY_MAX_NODES || start > ADDRESS_LIMIT || size > ADDRESS_LIMIT - start)
		return -ERANGE;
	if (!size)
		return 0;
	if (set_find_overlap(&ranges->memory, start, start + size))
		return -EEXIST;
	return set_insert(&ranges->memory, (struct range){ start, start + size, node });
}

int buddy_ranges_reserve(struct buddy_ranges *ranges, uint64_t start, uint64_t size)
{
	/* What lies past the limit is a hole like any other. */
	if (!size || start >= ADDRESS_LIMIT)
		return 0;
	size = min_u64(size, ADDRESS_LIMIT - start);
	return set_insert(&ranges->reserved, (struct range){ start, start + size, 0 });
}

int buddy_ranges_alloc(struct buddy_ranges *ranges, uint64_t size, uint64_t align, uint64_t limit,
		       uint64_t *start)
{
	if (!size || !align || align & (align - 1))
		return -EINVAL;
	for (size_t i = ranges->memory.count; i--;) {
		const struct range *memory = &ranges->memory.ranges[i];
		uint64_t end = min_u64(memory->end, limit);

		while (end >= size && ((end - size) & -align) >= memory->start) {
			uint64_t at = (end - size) & -align;
			const struct range *taken =
				set_find_overlap(&ranges->reserved, at, at + size);

			if (!taken) {
				*start = at;
				return buddy_ranges_reserve(ranges, at, size);
			}
			end = taken->start;
		}
	}
	return -ENOMEM;
}
