/* Counting the store's frames, and migrating them. */
#include "mm/store/index.h"

uint64_t store_frames_in(const struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone)
{
	uint64_t count = 0;

	for_each_bit(node, pool->store ? nodes & pool_all_nodes(pool) : 0)
		for (unsigned zone = 0; zone <= highest_zone; zone++)
			count += pool->store->usage.nr_frames[node][zone];
	return count;
}

static bool takes_more_than(const struct pool *pool, buddy_nodes_t nodes,
			    enum buddy_zone highest_zone, unsigned eighths)
{
	return 8 * store_frames_in(pool, nodes, highest_zone) >
	       eighths * pool_reclaimable(pool, nodes, highest_zone);
}

bool store_is_crowded(const struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone)
{
	return pool->store && takes_more_than(pool, nodes, highest_zone, 4);
}

bool store_has_room(const struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone)
{
	return pool->store && !takes_more_than(pool, nodes, highest_zone, 7);
}

static uint32_t place_of(const struct buddy_frame_info *frame)
{
	return owner_index(frame->owner) % BIT(CLASS_SHIFT);
}

/* NULL if the frame is no longer where its owner says. */
static struct size_class *class_of(const struct store *store, const struct buddy_frame_info *frame)
{
	unsigned number = owner_index(frame->owner) >> CLASS_SHIFT;
	struct size_class *sc =
		number / CLASSES_PER_SET < store->nr_sets ? store_class(store, number) : NULL;

	assert_locked(&store->lock);
	if (!sc || place_of(frame) >= sc->nr_frames || sc->frames[place_of(frame)] != frame->head)
		return NULL;
	return sc;
}

/* A frame that has changed owners since it was seen passes as the store's. */
bool store_owns_frame(struct pool *pool, const struct buddy_frame_info *frame)
{
	struct store *store = pool->store;
	struct buddy_frame_info now;

	pthread_mutex_lock(&store->lock);
	buddy_frame_info(pool->buddy, frame->head, &now);

	bool owns = now.state != BUDDY_FRAME_ALLOCATED || now.owner != frame->owner ||
		    class_of(store, &now);

	pthread_mutex_unlock(&store->lock);
	return owns;
}

bool store_move_frame(struct pool *pool, const struct buddy_frame_info *frame, buddy_pfn_t pfn)
{
	struct store *store = pool->store;

	pthread_mutex_lock(&store->lock);

	struct size_class *sc = class_of(store, frame);
	bool moved = sc && class_move_frame(&store->usage, sc, place_of(frame), pfn);

	if (!sc)
		buddy_free(pool->buddy, pfn, 0, 0);
	pthread_mutex_unlock(&store->lock);
	return moved;
}

static bool alloc_elsewhere(struct pool *pool, struct store_placement placement,
			    enum buddy_zone lowest_zone, buddy_pfn_t *pfn)
{
	struct buddy_frame_info info;

	/* Its guests must have been bound elsewhere since, or their nodes could not go offline. */
	if (!pool_managed(pool, placement.nodes, placement.highest_zone))
		placement.nodes = pool->online;

	struct buddy_request request = store_frame_request(&placement);

	if (placement.highest_zone < lowest_zone || pool_alloc(pool, &request, pfn))
		return false;
	buddy_frame_info(pool->buddy, *pfn, &info);
	if (info.zone < lowest_zone)
		buddy_free(pool->buddy, *pfn, 0, 0);
	return info.zone >= lowest_zone;
}

bool store_evacuate_frame(struct pool *pool, const struct buddy_frame_info *frame,
			  enum buddy_zone lowest_zone)
{
	struct store *store = pool->store;
	buddy_pfn_t pfn;

	pthread_mutex_lock(&store->lock);

	struct size_class *sc = class_of(store, frame);
	bool moved = sc &&
		     alloc_elsewhere(pool, store->sets[sc->number / CLASSES_PER_SET]->placement,
				     lowest_zone, &pfn) &&
		     class_move_frame(&store->usage, sc, place_of(frame), pfn);

	pthread_mutex_unlock(&store->lock);
	return moved;
}
