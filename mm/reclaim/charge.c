#include "mm/reclaim/charge.h"

#include <stdarg.h>

#include "mm/reclaim/state.h"
#include "mm/store/store.h"
#include "mm/store/swap_file.h"

/* Nobody waits any longer for a killed guest to end. */
#define STUCK_MS 10000

/* The references to a shared page that one guest's map has been seen to have. */
struct tally {
	uint32_t guest_id, count;
};

struct census {
	buddy_nodes_t nodes;
	struct tally *tallies; /* by handle */
	uint32_t handles_end;
};

static uint64_t own_bytes_in(struct guest *guest, const struct block *block, struct census *census)
{
	struct page_mask stored = block_pages_in(block, PAGE_STORED);
	uint64_t nr_bytes = 0;

	for_each_mask_page(i, &stored) {
		uint32_t handle = entry_number(block_entry(block, i)), count = 1;
		struct stored_page page = store_describe(guest->pool, handle);

		if (page.refs > 1 && handle < census->handles_end) {
			struct tally *tally = &census->tallies[handle];

			count += tally->guest_id == guest->id ? tally->count : 0;
			*tally = (struct tally){ guest->id, count };
		}
		if (count == page.refs && (page.nodes & census->nodes))
			nr_bytes += page.size_bytes;
	}
	return nr_bytes;
}

/* The store's frames for pages to which no other guest refers. */
static uint64_t own_store_frames(struct guest *guest, struct census *census)
{
	uint64_t nr_bytes = 0;

	for (uint64_t index = 0; guest->stats[STAT_STORED] && index < guest->nr_blocks; index++) {
		struct block *block = guest->blocks[index].stats[STAT_STORED]
					      ? block_lock_unless(guest, index, IO_SNAPSHOT)
					      : NULL;

		if (!block)
			continue;
		nr_bytes += own_bytes_in(guest, block, census);
		block_unlock(block);
	}
	return nr_bytes / PAGE_BYTES;
}

static void rank(struct charges *charges, struct charge charge)
{
	for (unsigned n = 0; n < NR_LARGEST_GUESTS; n++) {
		struct charge other = charges->largest[n];

		if (charge.nr_pages > other.nr_pages) {
			charges->largest[n] = charge;
			charge = other;
		}
	}
}

void charges_gather(struct pool *pool, buddy_nodes_t nodes, enum buddy_zone highest_zone,
		    struct charges *charges)
{
	struct census census = { .nodes = nodes };
	bool needs_slots = pool_has_swap(pool) && !swap_free_slots(pool);

	*charges = (struct charges){ 0 };
	if (pool_has_store(pool)) {
		charges->nr_stored = store_frames_in(pool, nodes, highest_zone);
		census.handles_end = store_handles_end(pool);
		census.tallies = zalloc(census.handles_end * sizeof(*census.tallies));
	}
	for_each_guest(guest, pool) {
		uint64_t resident = guest_resident_in(guest, nodes, highest_zone);
		uint64_t frames =
			resident + (charges->nr_stored ? own_store_frames(guest, &census) : 0);
		uint64_t slots = guest->stats[STAT_SWAPPED];
		struct charge charge = { .nr_pages = frames + slots };
		bool would_help = frames || (slots && needs_slots);

		memcpy(charge.name, guest->config.name, sizeof(charge.name));
		rank(charges, charge);
		charges->one_is_ending |=
			would_help && guest->killed && now_ms() < guest->killed_ms + STUCK_MS;
		charges->nr_guaranteed +=
			guest->config.pin ? resident : MIN(resident, guest->config.min_pages);
		if (would_help && charge.nr_pages > charges->victim_pages && !guest->killed &&
		    !guest->config.pin && guest_used_pages(guest) > guest->config.min_pages) {
			charges_release(charges);
			charges->victim = pool_get_guest(pool, guest_owner(guest, guest_page(0)));
			charges->victim_pages = charge.nr_pages;
		}
	}
	free(census.tallies);
}

void charges_release(struct charges *charges)
{
	if (charges->victim)
		guest_put(charges->victim);
	charges->victim = NULL;
}

__attribute__((format(printf, 2, 3))) static void append(struct error *message, const char *format,
							 ...)
{
	size_t length = strlen(message->text);
	va_list arguments;

	va_start(arguments, format);
	vsnprintf(message->text + length, sizeof(message->text) - length, format, arguments);
	va_end(arguments);
}

void charges_explain(const struct pool *pool, const struct charges *charges, struct error *message)
{
	for (unsigned n = 0; n < NR_LARGEST_GUESTS && charges->largest[n].nr_pages; n++)
		append(message, "%s %s %s", n ? "," : ". Largest guests:", charges->largest[n].name,
		       PAGES_TEXT(charges->largest[n].nr_pages));
	if (pool_has_store(pool))
		append(message, ". Store: %s", PAGES_TEXT(charges->nr_stored));
	if (pool_has_swap(pool))
		append(message, ". Swap: %s of %s used", PAGES_TEXT(swap_used_slots(pool)),
		       PAGES_TEXT(swap_total_slots(pool)));
	if (charges->nr_guaranteed)
		append(message, ". Guaranteed or pinned: %s", PAGES_TEXT(charges->nr_guaranteed));
	append(message, ". To make room, end or balloon a guest, or next time ");
	if (!pool_has_swap(pool))
		append(message, "add --swap%s", pool_has_store(pool) ? "" : " or --compress");
	else if (!swap_free_slots(pool))
		append(message, "make --swap larger");
	else if (pool->reclaim->swap_failure_logged)
		append(message, "put --swap on a working disk with room");
	else
		append(message, "guarantee less or make --pool larger");
}
