#include "mm/backing/host_pages.h"

#include <linux/fs.h>
#include <numaif.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#include "base/file.h"

#ifndef MADV_COLLAPSE
#define MADV_COLLAPSE 25
#endif

/* The interface of Linux 6.7, which older headers lack. */
#ifndef PAGEMAP_SCAN
#define PAGE_IS_HUGE (1 << 6)
struct page_region {
	__u64 start, end, categories;
};
struct pm_scan_arg {
	__u64 size, flags, start, end, walk_end, vec, vec_len, max_pages;
	__u64 category_inverted, category_mask, category_anyof_mask, return_mask;
};
#define PAGEMAP_SCAN _IOWR('f', 16, struct pm_scan_arg)
#endif

#define ANONYMOUS (MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE)
#define PAGEMAP_PRESENT BIT(63)
#define PAGEMAP_SWAPPED BIT(62)
/* The kernel's calls take one more than the number of bits. */
#define MAX_NODE(policy) (8 * sizeof((policy)->nodes) + 1)

uint8_t *host_reserve(size_t size)
{
	uint8_t *reserved =
		mmap(NULL, size + BLOCK_BYTES, PROT_READ | PROT_WRITE, ANONYMOUS, -1, 0);

	if (reserved == MAP_FAILED)
		return NULL;

	size_t lead = align_up((uintptr_t)reserved, BLOCK_BYTES) - (uintptr_t)reserved;
	uint8_t *start = reserved + lead;

	if (lead)
		munmap(reserved, lead);
	munmap(start + size, BLOCK_BYTES - lead);
	/* A host without huge pages refuses the first; pages shared with a child cannot move. */
	madvise(start, size, MADV_HUGEPAGE);
	if (!madvise(start, size, MADV_DONTFORK) && !madvise(start, size, MADV_DONTDUMP))
		return start;
	munmap(start, size);
	return NULL;
}

void *host_map_sparse(size_t size)
{
	void *start = mmap(NULL, size, PROT_READ | PROT_WRITE, ANONYMOUS, -1, 0);

	if (start == MAP_FAILED)
		return NULL;
	madvise(start, size, MADV_NOHUGEPAGE);
	return start;
}

int host_populate(uint8_t *block)
{
	int ret = madvise(block, BLOCK_BYTES, MADV_POPULATE_WRITE) ? negative_errno() : 0;

	if (ret)
		host_drop(block, BLOCK_PAGES);
	return ret;
}

void host_drop(uint8_t *start, unsigned nr_pages)
{
	/* It fails only for a range that is not ours. A guest's bytes would then stay behind. */
	if (nr_pages && madvise(start, nr_pages * PAGE_BYTES, MADV_DONTNEED))
		abort();
}

void host_drop_pages(int pidfd, uint8_t *block, const struct page_mask *pages)
{
	struct iovec runs[BLOCK_PAGES / 2];
	size_t nr_runs = 0;

	for_each_mask_run(i, count, pages)
		runs[nr_runs++] = (struct iovec){ block + i * PAGE_BYTES, count * PAGE_BYTES };
	/* Linux allows this from 6.13 on. */
	if (nr_runs > 1 && syscall(SYS_process_madvise, pidfd, runs, nr_runs, MADV_DONTNEED, 0) ==
				   (long)(mask_count(pages) * PAGE_BYTES))
		return;
	for (size_t i = 0; i < nr_runs; i++)
		host_drop(runs[i].iov_base, runs[i].iov_len / PAGE_BYTES);
}

void host_split(uint8_t *page)
{
	madvise(page, PAGE_BYTES, MADV_COLD);
}

bool host_collapse(uint8_t *block)
{
	if (!madvise(block, BLOCK_BYTES, MADV_COLLAPSE))
		return true;
	/* A split maps the shared page of zeros where it can, and that would count as a hole. */
	return !madvise(block, BLOCK_BYTES, MADV_POPULATE_WRITE) &&
	       !madvise(block, BLOCK_BYTES, MADV_COLLAPSE);
}

bool host_page_exists(int pagemap_fd, const uint8_t *page)
{
	uint64_t entry = 0;

	read_at(pagemap_fd, &entry, sizeof(entry), (uintptr_t)page / PAGE_BYTES * sizeof(entry));
	return entry & (PAGEMAP_PRESENT | PAGEMAP_SWAPPED);
}

bool host_is_huge(int pagemap_fd, const uint8_t *block)
{
	struct page_region region;
	struct pm_scan_arg scan = {
		.size = sizeof(scan),
		.start = (uintptr_t)block,
		.end = (uintptr_t)block + PAGE_BYTES,
		.vec = (uintptr_t)&region,
		.vec_len = 1,
		.category_mask = PAGE_IS_HUGE,
		.return_mask = PAGE_IS_HUGE,
	};

	return ioctl(pagemap_fd, PAGEMAP_SCAN, &scan) == 1;
}

struct page_mask host_resident_pages(uint8_t *block)
{
	unsigned char resident[BLOCK_PAGES];
	struct page_mask mask = { 0 };

	if (mincore(block, BLOCK_BYTES, resident) || all_bytes_are(resident, BLOCK_PAGES, 0))
		return mask;
	for (unsigned i = 0; i < BLOCK_PAGES; i++)
		mask.words[i / 64] |= (uint64_t)(resident[i] & 1) << i % 64;
	return mask;
}

struct host_policy host_adopt_policy(void)
{
	struct host_policy policy = { MPOL_DEFAULT };

	get_mempolicy(&policy.mode, policy.nodes, MAX_NODE(&policy), NULL, 0);
	if (policy.mode == MPOL_DEFAULT) {
		policy.mode = MPOL_LOCAL;
		host_set_policy(&policy);
	}
	return policy;
}

struct host_policy host_policy_for_node(unsigned node)
{
	return (struct host_policy){ MPOL_BIND, { BIT(node) } };
}

void host_set_policy(const struct host_policy *policy)
{
	set_mempolicy(policy->mode, policy->nodes, MAX_NODE(policy));
}

int host_bind(uint8_t *start, size_t size, unsigned node)
{
	struct host_policy policy = host_policy_for_node(node);

	return mbind(start, size, policy.mode, policy.nodes, MAX_NODE(&policy), 0)
		       ? negative_errno()
		       : 0;
}
