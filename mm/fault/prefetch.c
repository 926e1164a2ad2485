#include "mm/fault/prefetch.h"

#define MAX_SNAPSHOTS 16
#define RECORD_EVERY 16
#define MAX_PAGES (16 * MIB / PAGE_BYTES)

struct working_set {
	uint64_t id, nr_blocks; /* of the snapshot */
	uint64_t nr_starts, used_at;
	struct page_mask *earlier, *latest;
	const struct guest *recorder;
	uint64_t nr_pages; /* in latest */
};

struct prefetch {
	pthread_mutex_t lock;
	uint64_t nr_starts;
	struct working_set sets[MAX_SNAPSHOTS];
};

void prefetch_create(struct pool *pool)
{
	pool->prefetch = zalloc(sizeof(*pool->prefetch));
}

void prefetch_destroy(struct pool *pool)
{
	for (unsigned i = 0; i < MAX_SNAPSHOTS; i++) {
		free(pool->prefetch->sets[i].earlier);
		free(pool->prefetch->sets[i].latest);
	}
	free(pool->prefetch);
}

static struct page_mask *masks_create(const struct saved_memory *memory)
{
	return zalloc(MAX(memory->nr_blocks, 1) * sizeof(struct page_mask));
}

static struct working_set *find_set(struct prefetch *prefetch, const struct saved_memory *memory)
{
	struct working_set *oldest = prefetch->sets;

	assert_locked(&prefetch->lock);
	for (struct working_set *set = prefetch->sets; set < prefetch->sets + MAX_SNAPSHOTS;
	     set++) {
		if (set->latest && set->id == memory->id && set->nr_blocks == memory->nr_blocks)
			return set;
		if (set->used_at < oldest->used_at)
			oldest = set;
	}
	free(oldest->earlier);
	free(oldest->latest);
	*oldest = (struct working_set){ .id = memory->id,
					.nr_blocks = memory->nr_blocks,
					.latest = masks_create(memory) };
	return oldest;
}

static void start_recording(struct working_set *set, struct guest *guest)
{
	free(set->earlier);
	set->earlier = set->latest;
	set->latest = masks_create(guest->snapshot);
	set->nr_pages = 0;
	set->recorder = guest;
	guest->recorded_set = set;
}

struct page_mask *prefetch_begin(struct guest *guest)
{
	const struct saved_memory *memory = guest->snapshot;
	struct prefetch *prefetch = guest->pool->prefetch;
	struct page_mask *pages = NULL;

	pthread_mutex_lock(&prefetch->lock);

	struct working_set *set = find_set(prefetch, memory);

	set->used_at = ++prefetch->nr_starts;
	if (set->nr_starts++ % RECORD_EVERY == 0)
		start_recording(set, guest);
	else
		pages = masks_create(memory);
	/* Two files may claim one id. */
	for (uint64_t n = 0; pages && n < set->nr_blocks; n++)
		pages[n] = mask_within(mask_with(set->earlier[n], &set->latest[n]),
				       &memory->blocks[n].pages);
	pthread_mutex_unlock(&prefetch->lock);
	return pages;
}

void prefetch_record(struct guest *guest, const struct block *block, unsigned first, unsigned count)
{
	struct working_set *set = guest->recorded_set;

	if (!set)
		return;

	uint64_t n =
		saved_find(guest->snapshot, block_index(guest, block)) - guest->snapshot->blocks;

	pthread_mutex_lock(&guest->pool->prefetch->lock);
	if (set->recorder == guest && set->nr_pages < MAX_PAGES) {
		mask_assign(&set->latest[n], first, count, true);
		set->nr_pages += count;
	}
	pthread_mutex_unlock(&guest->pool->prefetch->lock);
}

void prefetch_detach(struct guest *guest)
{
	pthread_mutex_lock(&guest->pool->prefetch->lock);
	if (guest->recorded_set && guest->recorded_set->recorder == guest)
		guest->recorded_set->recorder = NULL;
	pthread_mutex_unlock(&guest->pool->prefetch->lock);
}
