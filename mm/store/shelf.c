#include "mm/store/shelf.h"

#include "mm/backing/arena.h"

static uint64_t frame_owner(const struct shelf *shelf, uint32_t place)
{
	return owner_make(HOLDER_STORE, (uint64_t)shelf->number << SHELF_SHIFT | place);
}

static uint64_t frames_for(const struct shelf *shelf, uint32_t nr_items)
{
	return div_up((uint64_t)nr_items * shelf->item_bytes, PAGE_BYTES);
}

static void resize(uint32_t **array, uint32_t *room, uint32_t count)
{
	*room = count;
	*array = must(reallocarray(*array, count, sizeof(**array)));
}

static void make_room(uint32_t **array, uint32_t *room, uint32_t count)
{
	if (count == *room)
		resize(array, room, count + count / 2 + 16);
}

void shelf_shrink(struct shelf *shelf)
{
	if (!shelf->nr_items)
		return;
	resize(&shelf->tags, &shelf->max_items, shelf->nr_items);
	resize(&shelf->frames, &shelf->max_frames, shelf->nr_frames);
}

static void count_frame(struct shelving *shelving, buddy_pfn_t pfn, int change)
{
	struct frame_place place = pool_place_of(shelving->pool, pfn);

	shelving->nr_frames[place.node][place.zone] += change;
	shelving->pool->nodes[place.node].nr_reclaimable[place.zone] += change;
}

static void adopt_frame(struct shelving *shelving, struct shelf *shelf, uint32_t place,
			buddy_pfn_t pfn)
{
	buddy_set_owner(shelving->pool->buddy, pfn, frame_owner(shelf, place));
	count_frame(shelving, pfn, 1);
	shelf->frames[place] = pfn;
}

static void free_frame(struct shelving *shelving, buddy_pfn_t pfn)
{
	struct pool *pool = shelving->pool;

	count_frame(shelving, pfn, -1);
	arena_retire(pool->arena, pfn, 1);
	/* A fault that took it at once would have to drop its host page first, with a TLB flush. */
	buddy_free(pool->buddy, pfn, 0, BUDDY_COLD);
}

/* Where the byte at this offset of an item is, and how many more follow it in the same frame. */
static uint8_t *locate(const struct shelving *shelving, const struct shelf *shelf, uint32_t index,
		       size_t offset, size_t *room)
{
	uint64_t position = (uint64_t)index * shelf->item_bytes + offset;

	*room = MIN(*room, PAGE_BYTES - position % PAGE_BYTES);
	return arena_address(shelving->pool->arena, shelf->frames[position / PAGE_BYTES]) +
	       position % PAGE_BYTES;
}

void shelf_read(const struct shelving *shelving, const struct shelf *shelf, uint32_t index,
		void *data, size_t size)
{
	assert(index < shelf->nr_items && size <= shelf->item_bytes);
	for (size_t done = 0, piece; (piece = size - done); done += piece) {
		const uint8_t *from = locate(shelving, shelf, index, done, &piece);

		memcpy((uint8_t *)data + done, from, piece);
	}
}

bool shelf_is_full(const struct shelf *shelf)
{
	return frames_for(shelf, shelf->nr_items + 1) > shelf->nr_frames;
}

void shelf_grow(struct shelving *shelving, struct shelf *shelf, buddy_pfn_t pfn)
{
	make_room(&shelf->frames, &shelf->max_frames, shelf->nr_frames);
	adopt_frame(shelving, shelf, shelf->nr_frames++, pfn);
}

void shelf_add(struct shelving *shelving, struct shelf *shelf, uint32_t tag, const void *data,
	       size_t size)
{
	assert(!shelf_is_full(shelf));
	for (size_t done = 0, piece; (piece = size - done); done += piece) {
		uint8_t *to = locate(shelving, shelf, shelf->nr_items, done, &piece);

		/* An uncompressed page that has given the shelf its frame is already in place. */
		memmove(to, (const uint8_t *)data + done, piece);
	}
	make_room(&shelf->tags, &shelf->max_items, shelf->nr_items);
	shelf->tags[shelf->nr_items++] = tag;
}

bool shelf_remove(struct shelving *shelving, struct shelf *shelf, uint32_t index)
{
	uint32_t last = --shelf->nr_items;

	for (size_t done = 0, piece; index != last && (piece = shelf->item_bytes - done);
	     done += piece) {
		uint8_t *to = locate(shelving, shelf, index, done, &piece);
		const uint8_t *from = locate(shelving, shelf, last, done, &piece);

		memcpy(to, from, piece);
	}
	shelf->tags[index] = shelf->tags[last];

	bool frees = frames_for(shelf, shelf->nr_items) < shelf->nr_frames;

	if (frees)
		free_frame(shelving, shelf->frames[--shelf->nr_frames]);
	if (!shelf->nr_items) {
		free(shelf->tags);
		free(shelf->frames);
		*shelf = (struct shelf){ .number = shelf->number, .item_bytes = shelf->item_bytes };
	}
	return frees;
}

bool shelf_move_frame(struct shelving *shelving, struct shelf *shelf, uint32_t place,
		      buddy_pfn_t pfn)
{
	struct pool *pool = shelving->pool;
	buddy_pfn_t old = shelf->frames[place];

	if (arena_prepare(pool->arena, pfn, 1, ARENA_ANY)) {
		buddy_free(pool->buddy, pfn, 0, 0);
		return false;
	}
	memcpy(arena_address(pool->arena, pfn), arena_address(pool->arena, old), PAGE_BYTES);
	adopt_frame(shelving, shelf, place, pfn);
	buddy_note_migration(pool->buddy, old, pfn, 0);
	free_frame(shelving, old);
	return true;
}

int shelf_check(const struct shelving *shelving, const struct shelf *shelf, struct error *error)
{
	struct pool *pool = shelving->pool;
	struct buddy_frame_info info;

	if (shelf->nr_frames != frames_for(shelf, shelf->nr_items))
		return fail(error, EUCLEAN, "the store miscounts the frames of shelf %u",
			    shelf->number);
	for (uint32_t place = 0; place < shelf->nr_frames; place++) {
		buddy_frame_info(pool->buddy, shelf->frames[place], &info);
		if (info.state != BUDDY_FRAME_ALLOCATED || info.order ||
		    info.owner != frame_owner(shelf, place) ||
		    !arena_is_prepared(pool->arena, shelf->frames[place]))
			return fail(error, EUCLEAN, "the store does not own its frame %#x",
				    shelf->frames[place]);
	}
	return 0;
}
