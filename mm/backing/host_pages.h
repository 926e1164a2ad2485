/*
 * The host's calls for anonymous memory: reserving, populating and dropping pages, reading the page
 * tables, and NUMA policies.
 */
#ifndef MM_BACKING_HOST_PAGES_H
#define MM_BACKING_HOST_PAGES_H

#include "mm/backing/page_mask.h"

#define PAGEMAP_PATH "/proc/self/pagemap"

/* A memory policy of the host's, for one thread. */
struct host_policy {
	int mode;
	unsigned long nodes[16];
};

/* Reserves a block-aligned range that takes huge pages. NULL, with errno, on failure. */
uint8_t *host_reserve(size_t size);
/* Zeroed memory for metadata, resident only where it is used. NULL, with errno, on failure. */
void *host_map_sparse(size_t size);

/* Gives a block its pages, or leaves it with none. */
must_check int host_populate(uint8_t *block);
void host_drop(uint8_t *start, unsigned nr_pages);
/* Drops some pages of a block, with one TLB flush where the host allows it. */
void host_drop_pages(int pidfd, uint8_t *block, const struct page_mask *pages);
/* Splits the huge page that contains this page. Until then, dropping part of it frees nothing. */
void host_split(uint8_t *page);
/* Copies a block that has all its pages into one huge page. Returns whether it has one now. */
bool host_collapse(uint8_t *block);

/* Whether the page is in memory, or in the host's swap. */
bool host_page_exists(int pagemap_fd, const uint8_t *page);
/* Whether the block is one huge page. Always false before Linux 6.7, which cannot say. */
bool host_is_huge(int pagemap_fd, const uint8_t *block);
/* The pages of a block that are in memory. */
struct page_mask host_resident_pages(uint8_t *block);

/*
 * Returns the thread's policy, after making it an explicit one. New threads inherit that, and it
 * keeps the host's NUMA balancing from moving what we placed.
 */
struct host_policy host_adopt_policy(void);
struct host_policy host_policy_for_node(unsigned node);
void host_set_policy(const struct host_policy *policy);
int host_bind(uint8_t *start, size_t size, unsigned node);

#endif
