#include "mm/core/block.h"

#define NS_PER_MS 1000000L

struct block *block_lock(struct guest *guest, uint64_t index)
{
	assert(index < guest->nr_blocks);
	pthread_mutex_lock(&guest->blocks[index].lock);
	return &guest->blocks[index];
}

struct block *block_lock_unless(struct guest *guest, uint64_t index, enum block_io io)
{
	struct block *block = &guest->blocks[index];

	assert(index < guest->nr_blocks);
	if (!pthread_mutex_trylock(&block->lock))
		return block;
	while (!(block->io & io)) {
		struct timespec deadline;

		clock_gettime(CLOCK_REALTIME, &deadline);
		deadline.tv_nsec += NS_PER_MS;
		deadline.tv_sec += deadline.tv_nsec / (1000 * NS_PER_MS);
		deadline.tv_nsec %= 1000 * NS_PER_MS;
		if (!pthread_mutex_timedlock(&block->lock, &deadline))
			return block;
	}
	return NULL;
}

void block_unlock(struct block *block)
{
	pthread_mutex_unlock(&block->lock);
}

static struct page_mask pages_between(const struct block *block, enum page_state lowest,
				      enum page_state highest)
{
	enum page_state state = entry_state(block->huge);
	struct page_mask mask = { 0 };

	assert_locked(&block->lock);
	if (!block->pages)
		return state >= lowest && state <= highest ? ALL_PAGES : mask;
	for (unsigned i = 0; i < BLOCK_PAGES; i++) {
		state = entry_state(block->pages[i]);
		mask.words[i / 64] |= (uint64_t)(state >= lowest && state <= highest) << i % 64;
	}
	return mask;
}

struct page_mask block_pages_in(const struct block *block, enum page_state state)
{
	return pages_between(block, state, state);
}

struct page_mask block_resident_pages(const struct block *block)
{
	return pages_between(block, PAGE_ACTIVE, PAGE_INACTIVE);
}

unsigned block_next_run(const struct block *block, const struct page_mask *mask, unsigned *i)
{
	assert_locked(&block->lock);
	while ((*i = mask_next(mask, *i, true)) < BLOCK_PAGES &&
	       !entry_has_frame(block_entry(block, *i)))
		++*i;
	if (*i == BLOCK_PAGES)
		return 0;

	entry_t first = block_entry(block, *i);
	unsigned limit = MIN(mask_next(mask, *i, false) - *i, BLOCK_PAGES - first % BLOCK_PAGES);
	unsigned count = block->huge ? limit : 1;

	while (count < limit && block_entry(block, *i + count) == first + count)
		count++;
	return count;
}

bool block_has_frames_in(const struct guest *guest, const struct block *block, buddy_nodes_t nodes,
			 enum buddy_zone highest_zone)
{
	for_each_frame_run(i, count, block, &ALL_PAGES) {
		buddy_pfn_t pfn = entry_number(block_entry(block, i));
		struct frame_place place = pool_place_of(guest->pool, pfn);

		if ((nodes & BIT(place.node)) && place.zone <= highest_zone)
			return true;
	}
	return false;
}

uint8_t *block_page_bytes(const struct guest *guest, const struct block *block, unsigned i)
{
	entry_t entry = block_entry(block, i);

	assert_locked(&block->lock);
	assert(entry_has_frame(entry));
	if (entry_state(entry) == PAGE_INACTIVE)
		return arena_address(guest->pool->arena, entry_number(entry));
	return guest->base + block_page(guest, block, i).nr * PAGE_BYTES;
}

struct page_mask block_pages_worth_keeping(const struct guest *guest, const struct block *block,
					   const struct page_mask *pages)
{
	struct page_mask mask = mask_without(*pages, &block->ballooned);

	for_each_mask_page(i, &mask)
		if (all_bytes_are(block_page_bytes(guest, block, i), PAGE_BYTES, 0))
			mask_assign(&mask, i, 1, false);
	return mask;
}

/* Every writer has the stats lock, so these counters need no locked instruction. */
#define add_unshared(counter, n)                                                                   \
	atomic_store_explicit(&(counter),                                                          \
			      atomic_load_explicit(&(counter), memory_order_relaxed) + (n),        \
			      memory_order_relaxed)

/* Adds to `change` what so many pages with this entry do to the counts. */
static void note(struct guest *guest, int change[NR_STATS], entry_t entry, int nr_pages)
{
	assert_locked(&guest->stats_lock);
	if (entry_has_frame(entry)) {
		struct frame_place place = pool_place_of(guest->pool, entry_number(entry));

		change[STAT_RESIDENT] += nr_pages;
		add_unshared(guest->frames[place.node][place.zone].nr_resident, nr_pages);
	}
	if (entry_state(entry) == PAGE_INACTIVE)
		change[STAT_INACTIVE] += nr_pages;
	if (entry_state(entry) == PAGE_SWAPPED)
		change[STAT_SWAPPED] += nr_pages;
	if (entry_state(entry) == PAGE_STORED)
		change[STAT_STORED] += nr_pages;
}

/* A guarantee is taken to cover the same share of the guest's frames in every zone. */
static void count_reclaimable(struct guest *guest)
{
	uint64_t resident = guest->stats[STAT_RESIDENT];
	uint64_t above = guest->config.pin ? 0 : excess(resident, guest->config.min_pages);

	for (unsigned node = 0; node < guest->pool->nr_nodes; node++) {
		for (unsigned zone = 0; zone < BUDDY_NR_ZONES; zone++) {
			struct guest_frames *frames = &guest->frames[node][zone];
			uint64_t count = frames->nr_resident;

			if (count && above != resident)
				count = count * above / resident;
			if (count != frames->nr_reclaimable)
				guest->pool->nodes[node].nr_reclaimable[zone] +=
					count - frames->nr_reclaimable;
			frames->nr_reclaimable = count;
		}
	}
}

static void set_member(struct block_set *set, uint64_t index, bool is_member)
{
	if (bitmap_test(set->indexes, index) == is_member)
		return;
	bitmap_assign(set->indexes, index, is_member);
	set->count += is_member ? 1 : -1;
}

void block_set_watched(struct guest *guest, struct block *block, uint64_t time_ms)
{
	assert_locked(&block->lock);
	block->watched_ms = time_ms;
	set_member(&guest->watched_blocks, block_index(guest, block), time_ms);
}

static void apply(struct guest *guest, struct block *block, const int change[NR_STATS])
{
	bool had_frames = guest->stats[STAT_RESIDENT];

	assert_locked(&block->lock);
	assert_locked(&guest->stats_lock);
	for (unsigned stat = 0; stat < NR_STATS; stat++) {
		add_unshared(block->stats[stat], change[stat]);
		add_unshared(guest->stats[stat], change[stat]);
	}
	guest->pool->nr_resident += change[STAT_RESIDENT];
	count_reclaimable(guest);
	set_member(&guest->resident_blocks, block_index(guest, block), block->stats[STAT_RESIDENT]);
	if (had_frames != !!guest->stats[STAT_RESIDENT])
		bitmap_assign(guest->pool->resident_guests.ids, guest->id, !had_frames);
	if (block->watched_ms && !block->stats[STAT_INACTIVE])
		block_set_watched(guest, block, 0);
}

static void add_to_stat(struct guest *guest, struct block *block, enum guest_stat stat, int n)
{
	int change[NR_STATS] = { 0 };

	change[stat] = n;
	pthread_mutex_lock(&guest->stats_lock);
	apply(guest, block, change);
	pthread_mutex_unlock(&guest->stats_lock);
}

static void claim(struct guest *guest, const struct block *block, unsigned i, entry_t entry)
{
	entry_t old = block_entry(block, i);

	if (entry_has_frame(entry) &&
	    !(entry_has_frame(old) && entry_number(old) == entry_number(entry)))
		buddy_set_owner(guest->pool->buddy, entry_number(entry),
				guest_owner(guest, block_page(guest, block, i)));
}

void block_set_huge(struct guest *guest, struct block *block, entry_t entry)
{
	int change[NR_STATS] = { [STAT_HUGE] = entry ? 0 : -block->stats[STAT_HUGE] };

	assert(!block->pages && (!entry || entry_has_frame(entry)) && entry % BLOCK_PAGES == 0);
	claim(guest, block, 0, entry);
	pthread_mutex_lock(&guest->stats_lock);
	note(guest, change, entry, BLOCK_PAGES);
	note(guest, change, block->huge, -(int)BLOCK_PAGES);
	apply(guest, block, change);
	pthread_mutex_unlock(&guest->stats_lock);
	block->huge = entry;
}

static void drop_empty_entries(struct block *block)
{
	if (block->stats[STAT_RESIDENT] || block->stats[STAT_SWAPPED] || block->stats[STAT_STORED])
		return;
	free(block->pages);
	block->pages = NULL;
}

void block_set_entries(struct guest *guest, struct block *block, unsigned first, unsigned count,
		       entry_t entry)
{
	int change[NR_STATS] = { 0 };

	assert(first + count <= BLOCK_PAGES);
	if (!count)
		return;
	if (block->huge && count == BLOCK_PAGES) {
		block_set_huge(guest, block, entry);
		return;
	}
	block_split(guest, block);
	if (!block->pages)
		block->pages = zalloc(BLOCK_PAGES * sizeof(entry_t));
	for (unsigned n = 0; entry && n < count; n++)
		claim(guest, block, first + n, entry + n);
	pthread_mutex_lock(&guest->stats_lock);
	for (unsigned i = first; i < first + count; i++, entry += !!entry) {
		note(guest, change, entry, 1);
		note(guest, change, block->pages[i], -1);
		block->pages[i] = entry;
	}
	apply(guest, block, change);
	pthread_mutex_unlock(&guest->stats_lock);
	drop_empty_entries(block);
}

void block_set_each(struct guest *guest, struct block *block, const struct page_mask *mask,
		    const entry_t entries[BLOCK_PAGES])
{
	int change[NR_STATS] = { 0 };

	assert(!block->huge || mask_is_empty(mask));
	if (mask_is_empty(mask))
		return;
	if (!block->pages)
		block->pages = zalloc(BLOCK_PAGES * sizeof(entry_t));
	pthread_mutex_lock(&guest->stats_lock);
	for_each_mask_page(i, mask) {
		assert(!entry_has_frame(entries[i]));
		note(guest, change, entries[i], 1);
		note(guest, change, block->pages[i], -1);
		block->pages[i] = entries[i];
	}
	apply(guest, block, change);
	pthread_mutex_unlock(&guest->stats_lock);
	drop_empty_entries(block);
}

void block_set_host_huge(struct guest *guest, struct block *block, bool is_huge)
{
	assert(block->huge || !is_huge);
	add_to_stat(guest, block, STAT_HUGE,
		    (int)(is_huge * BLOCK_PAGES) - block->stats[STAT_HUGE]);
}

void block_split(struct guest *guest, struct block *block)
{
	if (!block->huge)
		return;
	block_set_host_huge(guest, block, false);
	buddy_split(guest->pool->buddy, entry_number(block->huge));
	block->pages = zalloc(BLOCK_PAGES * sizeof(entry_t));
	for (unsigned i = 0; i < BLOCK_PAGES; i++)
		block->pages[i] = block->huge + i;
	block->huge = 0;
	pool_count(guest->pool, COUNT_thp_split_page, 1);
}

/* Returns by how much the number of marked pages has changed. */
static unsigned mark(struct guest *guest, struct block *block, struct page_mask *marks,
		     enum guest_stat stat, const struct page_mask *mask, bool value)
{
	for (size_t w = 0; w < ARRAY_SIZE(mask->words); w++)
		marks->words[w] = value ? marks->words[w] | mask->words[w]
					: marks->words[w] & ~mask->words[w];

	int change = (int)mask_count(marks) - block->stats[stat];

	add_to_stat(guest, block, stat, change);
	return abs(change);
}

unsigned block_set_ballooned(struct guest *guest, struct block *block, const struct page_mask *mask,
			     bool ballooned)
{
	return mark(guest, block, &block->ballooned, STAT_BALLOONED, mask, ballooned);
}

void block_set_saved(struct guest *guest, struct block *block, const struct page_mask *mask,
		     bool saved)
{
	if (saved || block->stats[STAT_SAVED])
		mark(guest, block, &block->saved, STAT_SAVED, mask, saved);
}
