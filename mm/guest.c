#include "mm/guest.h"

#include <numaif.h>
#include <sys/mman.h>

#include "mm/admit.h"
#include "mm/block.h"
#include "mm/fault.h"
#include "mm/reclaim.h"
#include "mm/swap_file.h"
#include "mm/uffd.h"

unsigned guest_extents(uint64_t first_page, uint64_t nr_pages, struct guest_extent extents[2])
{
	uint64_t below = MIN(nr_pages, excess(GUEST_HOLE_START / PAGE_BYTES, first_page));
	unsigned count = 0;

	if (below)
		extents[count++] =
			(struct guest_extent){ guest_page_address(first_page), below * PAGE_BYTES };
	if (nr_pages > below)
		extents[count++] = (struct guest_extent){ guest_page_address(first_page + below),
							  (nr_pages - below) * PAGE_BYTES };
	return count;
}

unsigned guest_node_extents(const struct guest *guest, unsigned node,
			    struct guest_extent extents[2])
{
	const struct guest_config *config = &guest->config;
	uint64_t first = 0;

	for (unsigned i = 0; i < node; i++)
		first += config->nodes[i].nr_pages;
	return guest_extents(
		first, config->nr_nodes ? config->nodes[node].nr_pages : config->nr_pages, extents);
}

void *guest_span(const struct guest *guest, uint64_t address, uint64_t size)
{
	uint64_t offset = address, limit = guest->config.nr_pages * PAGE_BYTES;

	if (address >= GUEST_HOLE_END)
		offset -= GUEST_HOLE_END - GUEST_HOLE_START;
	else
		limit = MIN(limit, GUEST_HOLE_START);
	return offset < limit && size <= limit - offset ? guest->base + offset : NULL;
}

uint64_t guest_resident_on(const struct guest *guest, buddy_nodes_t nodes)
{
	uint64_t resident = 0;

	for_each_bit(node, nodes & pool_all_nodes(guest->pool))
		resident += guest->nr_resident_on[node];
	return resident;
}

static int read_page(struct guest *guest, const uint8_t *from, uint8_t *data, size_t size)
{
	uint64_t page = guest_page_of(guest, from);
	struct block *block = block_lock(guest, page / BLOCK_PAGES);
	entry_t entry = block_entry(block, page % BLOCK_PAGES);
	_Alignas(4096) uint8_t swapped[PAGE_BYTES];
	int ret = 0;

	if (entry & ENTRY_FRAME) {
		block_unpark(guest, block);
		if (block->unmapped)
			ret = -ENXIO;
		else
			memcpy(data, from, size);
	} else if (entry & ENTRY_SWAP) {
		ret = swap_read(guest->pool->swap, entry_number(entry), swapped, 1);
		memcpy(data, swapped + (uintptr_t)from % PAGE_BYTES, size);
	} else {
		memset(data, 0, size);
	}
	block_unlock(block);
	return ret;
}

static size_t bytes_in_page(uint64_t address, size_t size)
{
	return MIN(size, PAGE_BYTES - address % PAGE_BYTES);
}

static int not_ram(const struct guest *guest, uint64_t address, size_t size, struct error *error)
{
	return fail(error, EFAULT, "%s has no RAM at %#lx for %zu bytes; it has %s in all",
		    guest->config.name, address, size, PAGES_TEXT(guest->config.nr_pages));
}

static int unmapped(const struct guest *guest, struct error *error)
{
	return fail(error, EIO, "the host refused to map the memory of %s", guest->config.name);
}

int guest_read(struct guest *guest, uint64_t address, void *data, size_t size, struct error *error)
{
	const uint8_t *from = guest_span(guest, address, size);

	if (!from)
		return not_ram(guest, address, size, error);
	for (size_t done = 0, chunk; done < size; done += chunk) {
		chunk = bytes_in_page(address + done, size - done);

		int ret = read_page(guest, from + done, (uint8_t *)data + done, chunk);

		if (ret)
			return ret == -ENXIO ? unmapped(guest, error)
					     : fail(error, EIO, "cannot read the swap file");
	}
	return 0;
}

void guest_touch(const uint8_t *span, size_t size)
{
	for (size_t done = 0; done < size;
	     done += bytes_in_page((uintptr_t)span + done, size - done))
		(void)*(const volatile uint8_t *)(span + done);
}

int guest_try_write(struct guest *guest, uint8_t *span, const uint8_t *data, size_t size)
{
	int ret = 0;

	for (size_t done = 0, chunk; !ret && done < size; done += chunk) {
		uint64_t page = guest_page_of(guest, span + done);
		struct block *block = block_lock(guest, page / BLOCK_PAGES);

		chunk = bytes_in_page((uintptr_t)span + done, size - done);
		block_unpark(guest, block);
		if (block->unmapped)
			ret = -EIO;
		else if (block_entry(block, page % BLOCK_PAGES) & ENTRY_FRAME)
			memcpy(span + done, data + done, chunk);
		else
			ret = -EAGAIN;
		block_unlock(block);
	}
	return ret;
}

int guest_write(struct guest *guest, uint64_t address, const void *data, size_t size,
		struct error *error)
{
	uint8_t *to = guest_span(guest, address, size);
	int ret = 0;

	if (!to)
		return not_ram(guest, address, size, error);
	for (size_t done = 0, chunk; !ret && done < size; done += chunk) {
		chunk = bytes_in_page(address + done, size - done);
		while ((ret = guest_try_write(guest, to + done, (const uint8_t *)data + done,
					      chunk)) == -EAGAIN)
			if ((ret = fault_back_page(guest, guest_page_of(guest, to + done), error)))
				return ret;
	}
	return ret ? unmapped(guest, error) : 0;
}

static int map_memory(struct guest *guest, struct error *error)
{
	size_t size = guest->nr_blocks * BLOCK_BYTES;
	int ret = uffd_open(&guest->uffd, error);

	if (ret)
		return ret;
	guest->blocks = map_sparse(guest->nr_blocks * sizeof(*guest->blocks));
	guest->base = uffd_map(guest->uffd, UFFD_FAULTING, size);
	if (!guest->blocks || !guest->base)
		return fail_errno(error, "cannot reserve %s of address space", SIZE_TEXT(size));
	/* Any explicit policy keeps the host's NUMA balancing from moving what we placed. */
	mbind(guest->base, size, MPOL_LOCAL, NULL, 0, 0);
	ret = doorbell_create(&guest->stop_doorbell, error);
	return ret ? ret : doorbell_create(&guest->balloon.doorbell, error);
}

static int join_pool(struct guest *guest, struct error *error)
{
	struct pool *pool = guest->pool;

	pthread_mutex_lock(&pool->guests_lock);
	while (guest->id < POOL_MAX_GUESTS && pool->guests[guest->id])
		guest->id++;
	if (guest->id < POOL_MAX_GUESTS) {
		pool->guests[guest->id] = guest;
		pool->nr_promised += guest->config.nr_pages;
		guest->refs = 1;
	}
	pthread_mutex_unlock(&pool->guests_lock);
	if (guest->id == POOL_MAX_GUESTS)
		return fail(error, ENOSPC, "a pool holds at most %d guests", POOL_MAX_GUESTS);
	return 0;
}

static void leave_pool(struct guest *guest)
{
	struct pool *pool = guest->pool;

	pthread_mutex_lock(&pool->guests_lock);
	pool->guests[guest->id] = NULL;
	pool->nr_promised -= guest->config.nr_pages;
	for (guest->refs--; guest->refs;)
		pthread_cond_wait(&pool->guest_released, &pool->guests_lock);
	pthread_mutex_unlock(&pool->guests_lock);
}

static void free_guest(struct guest *guest)
{
	if (guest->base)
		munmap(guest->base, guest->nr_blocks * BLOCK_BYTES);
	if (guest->blocks)
		munmap(guest->blocks, guest->nr_blocks * sizeof(*guest->blocks));
	close_fd(guest->uffd);
	close_fd(guest->stop_doorbell);
	close_fd(guest->balloon.doorbell);
	free(guest);
}

int guest_create(struct pool *pool, const struct guest_config *config, guest_notify_fn *notify,
		 void *notify_context, struct guest **created, struct error *error)
{
	struct guest *guest = zalloc(sizeof(*guest));

	guest->pool = pool;
	guest->config = *config;
	guest->notify = notify;
	guest->notify_context = notify_context;
	guest->nr_blocks = div_up(config->nr_pages, BLOCK_PAGES);
	guest->uffd = guest->stop_doorbell = guest->balloon.doorbell = -1;

	pthread_mutex_lock(&pool->admission_lock);
	if (config->populate)
		ahead_settle(pool, UINT64_MAX);

	int ret = admit_guest(guest, error);

	if (!ret)
		ret = map_memory(guest, error);
	if (!ret)
		ret = join_pool(guest, error);
	if (ret) {
		pthread_mutex_unlock(&pool->admission_lock);
		free_guest(guest);
		return ret;
	}
	if (config->populate)
		ret = fault_populate(guest, error);
	else
		ahead_lend(guest);
	pthread_mutex_unlock(&pool->admission_lock);
	if (!ret)
		ret = fault_start(guest, error);
	if (ret) {
		guest_destroy(guest);
		return ret;
	}
	*created = guest;
	return 0;
}

bool guest_lose(struct guest *guest, const char *message)
{
	if (atomic_exchange(&guest->ending, true))
		return false;
	guest->notify(guest->notify_context, GUEST_LOST, message);
	return true;
}

void guest_abandon(struct guest *guest)
{
	guest->ending = true;
	guest->abandoned = true;
	reclaim_wake_waiters(guest->pool);
}

void guest_release(struct guest *guest)
{
	guest_abandon(guest);
	fault_stop(guest);
	for (uint64_t i = 0; i < guest->nr_blocks; i++) {
		struct block *block = block_lock(guest, i);

		block_discard(guest, block, &ALL_PAGES);
		block_unlock(block);
	}
	leave_pool(guest);
	guest->released = true;
}

/* Also drops the pages of zeros with which abandoned faults were ended. */
static void wipe_block(struct guest *guest, struct block *block)
{
	/* If it gave up the frames that it was promised, another guest could take them. */
	struct page_mask kept =
		block_pages_of_kind(block, guest->config.populate ? ENTRY_FRAME : 0);
	struct page_mask dropped = mask_without(ALL_PAGES, &kept);
	uint8_t *start = block_address(guest, block, 0);

	block_discard(guest, block, &dropped);
	block_unpark(guest, block);
	for (unsigned i = 0, count; !block->unmapped && i < BLOCK_PAGES; i += count) {
		count = mask_run(&kept, i, BLOCK_PAGES);
		if (mask_test(&kept, i))
			memset(start + i * PAGE_BYTES, 0, count * PAGE_BYTES);
	}
	if (block->has_table)
		arena_drop(guest->pool->arena, start, &dropped);
}

int guest_reset(struct guest *guest, struct error *error)
{
	bool intact = true;

	fault_stop(guest);
	for (uint64_t i = 0; i < guest->nr_blocks; i++) {
		struct block *block = block_lock(guest, i);

		wipe_block(guest, block);
		intact &= !block->unmapped;
		block_unlock(block);
	}
	if (!intact)
		return unmapped(guest, error);
	balloon_reset(guest);
	guest->starved = false;
	guest->ending = false;
	guest->abandoned = false;
	return fault_start(guest, error);
}

void guest_destroy(struct guest *guest)
{
	if (!guest->released)
		guest_release(guest);
	free_guest(guest);
}
