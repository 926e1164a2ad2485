/*
 * A pool without KVM, for tests and benchmarks: their own threads touch guests' memory, as vCPUs
 * would. What cannot be set up aborts the program with the message.
 */
#ifndef TESTS_UNIT_MM_RIG_H
#define TESTS_UNIT_MM_RIG_H

#include "base/thread.h"
#include "mm/mm.h"

/* That of the pools which are made from now on. */
extern enum backing rig_backing;

struct pool_plan {
	uint64_t size_bytes;
	unsigned nr_nodes;   /* equal ones; 0 means 1 */
	uint64_t swap_bytes; /* in the file "swap" of the working directory */
	bool prefault, compress, dedup;
	uint64_t dma_bytes; /* the size of a DMA zone, at the bottom */
};

#define POOL(...) rig_pool((struct pool_plan){ __VA_ARGS__ })
#define GUEST(pool, size_bytes, ...)                                                               \
	rig_guest(pool, (struct guest_config){ .nr_pages = (size_bytes) / PAGE_BYTES, __VA_ARGS__ })

struct pool *rig_pool(struct pool_plan plan);
/* Fills in the name, the shares and the highest zone. */
struct guest_config rig_guest_config(struct guest_config config);
struct guest *rig_guest(struct pool *pool, struct guest_config config);
/* Checks the pool, and that everything in it is free, and destroys it. */
void rig_end_pool(struct pool *pool);

/* A number from the environment. */
unsigned rig_setting(const char *name, unsigned otherwise);
void rig_ignore_event(void *context, enum guest_event event, const char *message);
void rig_expect_success(int ret, const struct error *error);
uint8_t *rig_page(const struct guest *guest, uint64_t page);
/* Noise at the start, and zeros after it. Equal seeds give equal pages. */
void rig_make_page(void *page, uint64_t seed, size_t noise_bytes);

/* Saves a guest's memory in a file that is unlinked at once. Returns false if reading it failed. */
bool rig_save(struct guest *guest, struct saved_memory *memory);
void rig_discard(struct saved_memory *memory);

#endif
