#include "mm/backing/mapping.h"

#include <emmintrin.h>
#include <sys/mman.h>

#include "base/text.h"
#include "mm/backing/internal.h"
#include "mm/backing/uffd.h"

struct mapping {
	struct arena *arena;
	uint8_t *base;
	size_t size_bytes;
	int uffd;
};

int mapping_create(struct arena *arena, uint64_t nr_blocks, struct mapping **created,
		   struct error *error)
{
	struct mapping *mapping = zalloc(sizeof(*mapping));
	int ret = uffd_open(arena->kind, &mapping->uffd, error);

	mapping->arena = arena;
	mapping->size_bytes = nr_blocks * BLOCK_BYTES;
	if (!ret && arena->uffd < 0)
		ret = fail(error, EPERM, "the pool started without userfaultfd; start it again");
	if (!ret && (!(mapping->base = host_reserve(mapping->size_bytes)) ||
		     uffd_register(mapping->uffd, mapping->base, mapping->size_bytes, true)))
		ret = fail_errno(error, "cannot reserve %s of address space",
				 SIZE_TEXT(mapping->size_bytes));
	if (ret) {
		mapping_destroy(mapping);
		return ret;
	}
	*created = mapping;
	return 0;
}

void mapping_destroy(struct mapping *mapping)
{
	if (mapping->base)
		munmap(mapping->base, mapping->size_bytes);
	close_fd(mapping->uffd);
	free(mapping);
}

uint8_t *mapping_base(const struct mapping *mapping)
{
	return mapping->base;
}

static uint8_t *address_of(const struct mapping *mapping, guest_page_t page)
{
	assert(page.nr * PAGE_BYTES < mapping->size_bytes);
	return mapping->base + page.nr * PAGE_BYTES;
}

static struct run run_after(struct run run, unsigned count)
{
	return (struct run){ guest_page(run.page.nr + count), run.pfn + count, run.count - count };
}

/* The host takes the new pages from the node that the calling thread's policy names. */
static unsigned copy_in(struct mapping *mapping, struct run run, const uint8_t *data)
{
	const struct arena *arena = mapping->arena;
	unsigned host_node = arena->blocks[run.pfn / BLOCK_PAGES].host_node;

	if (host_node) {
		struct host_policy policy = host_policy_for_node(host_node - 1);

		host_set_policy(&policy);
	}

	unsigned done = uffd_copy(mapping->uffd, address_of(mapping, run.page), data, run.count);

	if (host_node)
		host_set_policy(&arena->default_policy);
	return done;
}

static unsigned move_in(struct mapping *mapping, struct run run)
{
	return uffd_move(mapping->uffd, address_of(mapping, run.page),
			 arena_address(mapping->arena, run.pfn), run.count,
			 mapping->arena->pagemap_fd);
}

unsigned mapping_attach(struct mapping *mapping, struct run run)
{
	struct arena *arena = mapping->arena;
	unsigned done = arena->kind == BACKING_MOVE ? move_in(mapping, run) : 0;

	/* Nobody can write to a page in the arena, so a copy is as good as a move that failed. */
	if (done < run.count) {
		uint8_t *rest = arena_address(arena, run.pfn + done);
		unsigned copied = copy_in(mapping, run_after(run, done), rest);

		host_drop(rest, copied);
		done += copied;
	}
	arena_set_prepared(arena, run.pfn, done, false);
	return done;
}

/*
 * Copies past the cache: memcpy() would read each line of the destination first, at this size.
 * ThreadSanitizer cannot see that write protection keeps a guest's threads from the source.
 */
static __attribute__((no_sanitize_thread)) void copy_block(void *to, const void *from)
{
	for (size_t i = 0; i < BLOCK_BYTES / sizeof(__m128i); i += 4) {
#pragma GCC unroll 4
		for (size_t n = i; n < i + 4; n++)
			_mm_stream_si128((__m128i *)to + n,
					 _mm_load_si128((const __m128i *)from + n));
	}
	_mm_sfence();
}

/* Moves or copies pages out of the range, and marks their frames prepared. */
static unsigned put_in_arena(struct arena *arena, struct run run, uint8_t *from)
{
	uint8_t *to = arena_address(arena, run.pfn);

	/* A huge page is far quicker to read again than the small ones that UFFDIO_COPY makes. */
	if (arena->kind == BACKING_COPY && run.count == BLOCK_PAGES &&
	    !arena_prepare(arena, run.pfn, run.count, ARENA_ANY)) {
		copy_block(to, from);
		return BLOCK_PAGES;
	}
	arena_set_prepared(arena, run.pfn, run.count, true);

	unsigned done = arena->kind == BACKING_MOVE
				? uffd_move(arena->uffd, to, from, run.count, arena->pagemap_fd)
				: uffd_copy(arena->uffd, to, from, run.count);

	arena_set_prepared(arena, run.pfn + done, run.count - done, false);
	return done;
}

unsigned mapping_detach(struct mapping *mapping, struct run run)
{
	uint8_t *from = address_of(mapping, run.page);

	if (mapping->arena->kind == BACKING_MOVE)
		return put_in_arena(mapping->arena, run, from);

	/* A write to a protected page waits in a fault, like a touch of a missing one. */
	unsigned done = uffd_protect(mapping->uffd, from, run.count, true)
				? 0
				: put_in_arena(mapping->arena, run, from);

	host_drop(from, done);
	if (done < run.count)
		uffd_protect(mapping->uffd, from + done * PAGE_BYTES, run.count - done, false);
	return done;
}

/* The page is written where it lies, which saves moving it to its frame's address first. */
static unsigned fill_from_donor(struct mapping *mapping, struct run run, const uint8_t *data,
				struct arena_block *donor)
{
	struct arena *arena = mapping->arena;

	run.pfn = arena_first_frame(arena, donor);
	if (data)
		copy_block(arena_address(arena, run.pfn), data);
	else if (donor->dirty)
		memset(arena_address(arena, run.pfn), 0, BLOCK_BYTES);

	unsigned done = move_in(mapping, run);

	arena_set_idle(arena, donor, 0, done, false);
	/* What the host did not take is dropped, since it may now hold the data. */
	arena_scrub_block(arena, donor, false);
	arena_unlock(arena, donor);
	return done;
}

static unsigned fill_through_arena(struct mapping *mapping, struct run run, const uint8_t *data)
{
	struct arena *arena = mapping->arena;
	uint8_t *start = arena_address(arena, run.pfn);

	if (arena_prepare(arena, run.pfn, run.count, data ? ARENA_ANY : ARENA_ZEROED))
		return 0;
	/* A page table that small pages left here would make the host give small pages for ever. */
	if (run.count == BLOCK_PAGES)
		arena_make_huge(arena, start);
	if (data && run.count == BLOCK_PAGES)
		copy_block(start, data);
	else if (data)
		memcpy(start, data, run.count * PAGE_BYTES);

	unsigned done = mapping_attach(mapping, run);

	arena_retire(arena, run.pfn + done, run.count - done);
	return done;
}

unsigned mapping_fill(struct mapping *mapping, struct run run, const uint8_t *data)
{
	struct arena *arena = mapping->arena;

	if (arena->kind == BACKING_COPY || (run.count < BLOCK_PAGES && !arena->prefault)) {
		arena_vacate(arena, run.pfn, run.count);
		return copy_in(mapping, run, data ? data : arena->zeros);
	}

	struct arena_block *donor =
		run.count == BLOCK_PAGES ? arena_lock_donor(arena, run.pfn) : NULL;

	return donor ? fill_from_donor(mapping, run, data, donor)
		     : fill_through_arena(mapping, run, data);
}

/* A huge page is cheap to move and dear to get. A prefaulted pool keeps all its pages. */
bool mapping_recycles(const struct mapping *mapping, unsigned nr_pages)
{
	return mapping->arena->prefault ||
	       (mapping->arena->kind == BACKING_MOVE && nr_pages == BLOCK_PAGES);
}

void mapping_drop(struct mapping *mapping, uint64_t block_index, const struct page_mask *pages)
{
	uint8_t *block = address_of(mapping, guest_page(block_index * BLOCK_PAGES));

	if (!mask_is_full(pages) && !mask_is_empty(pages))
		host_split(block + mask_next(pages, 0, true) * PAGE_BYTES);
	host_drop_pages(mapping->arena->pidfd, block, pages);
}

bool mapping_make_huge(struct mapping *mapping, uint64_t block_index)
{
	return arena_make_huge(mapping->arena,
			       address_of(mapping, guest_page(block_index * BLOCK_PAGES)));
}

bool mapping_is_huge_in_arena(const struct mapping *mapping, buddy_pfn_t pfn)
{
	return host_is_huge(mapping->arena->pagemap_fd, arena_address(mapping->arena, pfn));
}

struct page_mask mapping_resident_pages(const struct mapping *mapping, uint64_t block_index)
{
	return host_resident_pages(address_of(mapping, guest_page(block_index * BLOCK_PAGES)));
}

int mapping_fault_fd(const struct mapping *mapping)
{
	return mapping->uffd;
}

bool mapping_next_fault(struct mapping *mapping, guest_page_t *page)
{
	uintptr_t address;

	if (!uffd_next_fault(mapping->uffd, &address))
		return false;
	page->nr = (address - (uintptr_t)mapping->base) / PAGE_BYTES;
	return true;
}

void mapping_wake(struct mapping *mapping, guest_page_t page)
{
	uffd_wake(mapping->uffd, address_of(mapping, page), 1);
}

void mapping_wake_with_zeros(struct mapping *mapping, guest_page_t page)
{
	uffd_zero(mapping->uffd, address_of(mapping, page));
}
