#include "mm/store/handles.h"

#include "mm/core/block.h"

#define MAX_GROUPS (BIT(ENTRY_STATE_SHIFT) / GROUP_HANDLES - 1)

static unsigned rank(uint64_t members, unsigned bit)
{
	return members == UINT64_MAX ? bit
				     : (unsigned)__builtin_popcountll(members & (BIT(bit) - 1));
}

static void repack(struct handle_group *group, uint64_t kept)
{
	if (kept == group->kept)
		return;

	struct object *objects = NULL;

	if (kept) {
		objects = zalloc(__builtin_popcountll(kept) * sizeof(*objects));
		for_each_bit(bit, group->used)
			objects[rank(kept, bit)] = group->objects[rank(group->kept, bit)];
	}
	free(group->objects);
	group->objects = objects;
	group->kept = kept;
}

static void open_group(struct handles *handles, uint32_t number)
{
	handles->groups[number].next_open = handles->first_open;
	handles->first_open = number + 1;
}

static void resize(struct handles *handles, uint32_t max_groups)
{
	handles->max_groups = max_groups;
	handles->groups = must(reallocarray(handles->groups, max_groups, sizeof(*handles->groups)));
}

uint32_t handle_alloc(struct handles *handles)
{
	if (!handles->first_open) {
		if (handles->nr_groups == MAX_GROUPS)
			return 0;
		if (handles->nr_groups == handles->max_groups)
			resize(handles, 2 * handles->max_groups + 16);
		handles->groups[handles->nr_groups] = (struct handle_group){ 0 };
		open_group(handles, handles->nr_groups++);
	}

	uint32_t number = handles->first_open - 1;
	struct handle_group *group = &handles->groups[number];
	unsigned bit = __builtin_ctzll(~group->used);

	repack(group, UINT64_MAX);
	group->used |= BIT(bit);
	if (group->used == UINT64_MAX)
		handles->first_open = group->next_open;
	return number * GROUP_HANDLES + bit + 1;
}

void handle_free(struct handles *handles, uint32_t handle)
{
	uint32_t number = (handle - 1) / GROUP_HANDLES;

	if (handles->groups[number].used == UINT64_MAX)
		open_group(handles, number);
	handles->groups[number].used &= ~BIT((handle - 1) % GROUP_HANDLES);
}

struct object *handle_object(const struct handles *handles, uint32_t handle)
{
	if (!handle || handle >= handles_end(handles))
		return NULL;

	const struct handle_group *group = &handles->groups[(handle - 1) / GROUP_HANDLES];
	unsigned bit = (handle - 1) % GROUP_HANDLES;

	return group->used & BIT(bit) ? &group->objects[rank(group->kept, bit)] : NULL;
}

void handles_shrink(struct handles *handles)
{
	handles->first_open = 0;
	for (uint32_t number = handles->nr_groups; number--;) {
		struct handle_group *group = &handles->groups[number];

		repack(group, group->used);
		if (!group->used && number + 1 == handles->nr_groups)
			handles->nr_groups--;
		else if (group->used != UINT64_MAX)
			open_group(handles, number);
	}
	if (handles->nr_groups) {
		resize(handles, handles->nr_groups);
	} else {
		free(handles->groups);
		*handles = (struct handles){ 0 };
	}
}
