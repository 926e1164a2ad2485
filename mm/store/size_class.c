#include "mm/store/size_class.h"

#include "mm/backing/arena.h"

static uint64_t frame_owner(const struct size_class *sc, uint32_t place)
{
	return owner_make(OWNER_STORE, (uint64_t)sc->number << CLASS_SHIFT | place);
}

static uint64_t frames_for(const struct size_class *sc, uint32_t nr_items)
{
	return div_up((uint64_t)nr_items * sc->item_bytes, PAGE_BYTES);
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

void class_shrink(struct size_class *sc)
{
	if (!sc->nr_items)
		return;
	resize(&sc->tags, &sc->max_items, sc->nr_items);
	resize(&sc->frames, &sc->max_frames, sc->nr_frames);
}

static void count_frame(struct store_usage *usage, buddy_pfn_t pfn, int change)
{
	struct frame_place place = pool_place_of(usage->pool, pfn);

	usage->nr_frames[place.node][place.zone] += change;
	usage->pool->nodes[place.node].nr_reclaimable[place.zone] += change;
}

static void adopt_frame(struct store_usage *usage, struct size_class *sc, uint32_t place,
			buddy_pfn_t pfn)
{
	buddy_set_owner(usage->pool->buddy, pfn, frame_owner(sc, place));
	count_frame(usage, pfn, 1);
	sc->frames[place] = pfn;
}

static void free_frame(struct store_usage *usage, buddy_pfn_t pfn)
{
	struct pool *pool = usage->pool;

	count_frame(usage, pfn, -1);
	arena_retire(pool->arena, pfn, 1);
	/* A fault that took it at once would have to drop its host page first, with a TLB flush. */
	buddy_free(pool->buddy, pfn, 0, BUDDY_COLD);
}

/* Where the byte at this offset of an item is, and how many more follow it in the same frame. */
static uint8_t *locate(const struct store_usage *usage, const struct size_class *sc, uint32_t index,
		       size_t offset, size_t *room)
{
	uint64_t position = (uint64_t)index * sc->item_bytes + offset;

	*room = MIN(*room, PAGE_BYTES - position % PAGE_BYTES);
	return arena_address(usage->pool->arena, sc->frames[position / PAGE_BYTES]) +
	       position % PAGE_BYTES;
}

void class_read(const struct store_usage *usage, const struct size_class *sc, uint32_t index,
		void *data, size_t size)
{
	assert(index < sc->nr_items && size <= sc->item_bytes);
	for (size_t done = 0, piece; (piece = size - done); done += piece) {
		const uint8_t *from = locate(usage, sc, index, done, &piece);

		memcpy((uint8_t *)data + done, from, piece);
	}
}

bool class_is_full(const struct size_class *sc)
{
	return frames_for(sc, sc->nr_items + 1) > sc->nr_frames;
}

void class_grow(struct store_usage *usage, struct size_class *sc, buddy_pfn_t pfn)
{
	make_room(&sc->frames, &sc->max_frames, sc->nr_frames);
	adopt_frame(usage, sc, sc->nr_frames++, pfn);
}

void class_add(struct store_usage *usage, struct size_class *sc, uint32_t tag, const void *data,
	       size_t size)
{
	assert(!class_is_full(sc));
	for (size_t done = 0, piece; (piece = size - done); done += piece) {
		uint8_t *to = locate(usage, sc, sc->nr_items, done, &piece);

		/* An uncompressed page that has given the size class its frame is already in place.
		 */
		memmove(to, (const uint8_t *)data + done, piece);
	}
	make_room(&sc->tags, &sc->max_items, sc->nr_items);
	sc->tags[sc->nr_items++] = tag;
}

bool class_remove(struct store_usage *usage, struct size_class *sc, uint32_t index)
{
	uint32_t last = --sc->nr_items;

	for (size_t done = 0, piece; index != last && (piece = sc->item_bytes - done);
	     done += piece) {
		uint8_t *to = locate(usage, sc, index, done, &piece);
		const uint8_t *from = locate(usage, sc, last, done, &piece);

		memcpy(to, from, piece);
	}
	sc->tags[index] = sc->tags[last];

	bool frees = frames_for(sc, sc->nr_items) < sc->nr_frames;

	if (frees)
		free_frame(usage, sc->frames[--sc->nr_frames]);
	if (!sc->nr_items) {
		free(sc->tags);
		free(sc->frames);
		*sc = (struct size_class){ .number = sc->number, .item_bytes = sc->item_bytes };
	}
	return frees;
}

bool class_move_frame(struct store_usage *usage, struct size_class *sc, uint32_t place,
		      buddy_pfn_t pfn)
{
	struct pool *pool = usage->pool;
	buddy_pfn_t old = sc->frames[place];

	if (arena_prepare(pool->arena, pfn, 1, ARENA_ANY)) {
		buddy_free(pool->buddy, pfn, 0, 0);
		return false;
	}
	memcpy(arena_address(pool->arena, pfn), arena_address(pool->arena, old), PAGE_BYTES);
	adopt_frame(usage, sc, place, pfn);
	buddy_note_migration(pool->buddy, old, pfn, 0);
	free_frame(usage, old);
	return true;
}

int class_check(const struct store_usage *usage, const struct size_class *sc, struct error *error)
{
	struct pool *pool = usage->pool;
	struct buddy_frame_info info;

	if (sc->nr_frames != frames_for(sc, sc->nr_items))
		return fail(error, EUCLEAN, "the store miscounts the frames of size class %u",
			    sc->number);
	for (uint32_t place = 0; place < sc->nr_frames; place++) {
		buddy_frame_info(pool->buddy, sc->frames[place], &info);
		if (info.state != BUDDY_FRAME_ALLOCATED || info.order ||
		    info.owner != frame_owner(sc, place) ||
		    !arena_is_prepared(pool->arena, sc->frames[place]))
			return fail(error, EUCLEAN, "the store does not own its frame %#x",
				    sc->frames[place]);
	}
	return 0;
}
