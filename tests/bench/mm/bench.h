/* The memory manager without KVM: threads stand in for vCPUs. bench.py runs and compares these. */
#ifndef TESTS_BENCH_MM_BENCH_H
#define TESTS_BENCH_MM_BENCH_H

#include "tests/unit/mm/rig.h"

#define WORK_PAGES (GIB / PAGE_BYTES)
/* Every other page of so many is filled. */
#define SCATTER_PAGES 65536u
#define DEMAND_PAGES 8192u

double wall_us(void);
double process_cpu_us(void);
/* Prints a figure for bench.py. */
void report(const char *name, double value);
/* Writes a word in every stride-th page. Returns the microseconds. */
double touch(uint8_t *start, uint64_t nr_pages, unsigned stride);
/* The even ones of DEMAND_PAGES, never two in one block in a row. Returns the time for each. */
double touch_across_blocks(uint8_t *start);

struct guest *ballooning_guest(struct pool *pool, uint64_t size_bytes);
/* In requests of the size that Linux makes. */
void tell_balloon(void (*tell)(struct guest *, const uint32_t *, size_t), struct guest *guest,
		  uint64_t first, uint64_t end, unsigned stride);

/* A thread that keeps rewriting these pages, and so keeps another CPU in this process. */
struct writer {
	struct thread thread;
	uint8_t *start;
	uint64_t nr_pages;
	_Atomic bool stop;
};

void writer_start(struct writer *writer, uint8_t *start, uint64_t nr_pages);
void writer_stop(struct writer *writer);

/* Anonymous memory that may have huge pages. */
uint8_t *map_blocks(size_t size);
/* A host that is itself a guest is slow to touch memory that it has not used lately. */
void warm_host(size_t size);

/* What the host alone takes for the same work. */
void bare_touch(void);
void bare_scatter(void);
void bare_drop(void);

/* The store's work, each beside what it is compared with. */
void store_in_order(void);
void bare_lz4(void);
void stored_fault(void);
void untouched_fault(void);
void steady_on(void);
void steady_off(void);
void noise_on(void);
void noise_off(void);
void store_scale(unsigned nr_guests, uint64_t size_bytes);

/* A guest with a working set, beside one that streams through memory or only burns CPU. */
void hot_with_store(void);
void hot_with_swap(void);
void hot_beside_burner(void);
/* One guest fills a pool that has a store, until it is paused. */
void verdict(uint64_t pool_bytes);

#endif
