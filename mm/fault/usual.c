#include "mm/fault/usual.h"

#define MAX_SNAPSHOTS 16
#define WATCH_EVERY 16
#define MAX_PAGES (16 * MIB / PAGE_BYTES)

struct usual_set {
	uint64_t id, nr_blocks; /* of the snapshot */
	uint64_t nr_starts, used_at;
	struct page_mask *earlier, *latest;
	const struct guest *watched;
	uint64_t nr_pages; /* in latest */
};

struct usual {
	pthread_mutex_t lock;
	uint64_t nr_starts;
	struct usual_set sets[MAX_SNAPSHOTS];
};

void usual_create(struct pool *pool)
{
	pool->usual = zalloc(sizeof(*pool->usual));
}

void usual_destroy(struct pool *pool)
{
	for (unsigned i = 0; i < MAX_SNAPSHOTS; i++) {
		free(pool->usual->sets[i].earlier);
		free(pool->usual->sets[i].latest);
	}
	free(pool->usual);
}

static struct page_mask *masks_create(const struct saved_memory *memory)
{
	return zalloc(MAX(memory->nr_blocks, 1) * sizeof(struct page_mask));
}

static struct usual_set *find_set(struct usual *usual, const struct saved_memory *memory)
{
	struct usual_set *oldest = usual->sets;

	assert_locked(&usual->lock);
	for (struct usual_set *set = usual->sets; set < usual->sets + MAX_SNAPSHOTS; set++) {
		if (set->latest && set->id == memory->id && set->nr_blocks == memory->nr_blocks)
			return set;
		if (set->used_at < oldest->used_at)
			oldest = set;
	}
	free(oldest->earlier);
	free(oldest->latest);
	*oldest = (struct usual_set){ .id = memory->id,
				      .nr_blocks = memory->nr_blocks,
				      .latest = masks_create(memory) };
	return oldest;
}

static void watch(struct usual_set *set, struct guest *guest)
{
	free(set->earlier);
	set->earlier = set->latest;
	set->latest = masks_create(guest->origin);
	set->nr_pages = 0;
	set->watched = guest;
	guest->learning = set;
}

struct page_mask *usual_start(struct guest *guest)
{
	const struct saved_memory *memory = guest->origin;
	struct usual *usual = guest->pool->usual;
	struct page_mask *pages = NULL;

	pthread_mutex_lock(&usual->lock);

	struct usual_set *set = find_set(usual, memory);

	set->used_at = ++usual->nr_starts;
	if (set->nr_starts++ % WATCH_EVERY == 0)
		watch(set, guest);
	else
		pages = masks_create(memory);
	/* Two files may claim one id. */
	for (uint64_t n = 0; pages && n < set->nr_blocks; n++)
		pages[n] = mask_within(mask_with(set->earlier[n], &set->latest[n]),
				       &memory->blocks[n].pages);
	pthread_mutex_unlock(&usual->lock);
	return pages;
}

void usual_note(struct guest *guest, const struct block *block, unsigned first, unsigned count)
{
	struct usual_set *set = guest->learning;

	if (!set)
		return;

	uint64_t n = saved_find(guest->origin, block_index(guest, block)) - guest->origin->blocks;

	pthread_mutex_lock(&guest->pool->usual->lock);
	if (set->watched == guest && set->nr_pages < MAX_PAGES) {
		mask_assign(&set->latest[n], first, count, true);
		set->nr_pages += count;
	}
	pthread_mutex_unlock(&guest->pool->usual->lock);
}

void usual_leave(struct guest *guest)
{
	pthread_mutex_lock(&guest->pool->usual->lock);
	if (guest->learning && guest->learning->watched == guest)
		guest->learning->watched = NULL;
	pthread_mutex_unlock(&guest->pool->usual->lock);
}
