/* Units, arithmetic and small allocations, for every layer above the allocator. */
#ifndef BASE_UTIL_H
#define BASE_UTIL_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#define KIB (UINT64_C(1) << 10)
#define MIB (UINT64_C(1) << 20)
#define GIB (UINT64_C(1) << 30)

/* A guest's page, a pool's frame and a host's small page are all this size. */
#define PAGE_BYTES UINT64_C(4096)
/* A block is what one order-9 frame, and so one host huge page, can back. */
#define BLOCK_ORDER 9
#define BLOCK_PAGES 512u
#define BLOCK_BYTES (BLOCK_PAGES * PAGE_BYTES)

#define must_check __attribute__((warn_unused_result))
#define ARRAY_SIZE(array) (sizeof(array) / sizeof((array)[0]))
#define BIT(n) (UINT64_C(1) << (n))
#define container_of(pointer, type, member) ((type *)((char *)(pointer)-offsetof(type, member)))

#define for_each_bit(bit, word)                                                                    \
	for (uint64_t rest_ = (word), bit; rest_ && ((bit) = __builtin_ctzll(rest_), true);        \
	     rest_ &= rest_ - 1)

static inline uint64_t div_up(uint64_t value, uint64_t unit)
{
	return (value + unit - 1) / unit;
}

static inline uint64_t align_up(uint64_t value, uint64_t unit)
{
	return div_up(value, unit) * unit;
}

static inline uint64_t align_down(uint64_t value, uint64_t unit)
{
	return value - value % unit;
}

/* How far a exceeds b; 0 if it does not. */
static inline uint64_t excess(uint64_t a, uint64_t b)
{
	return a > b ? a - b : 0;
}

static inline bool all_bytes_are(const uint8_t *bytes, size_t size, uint8_t value)
{
	return bytes[0] == value && !memcmp(bytes, bytes + 1, size - 1);
}

/* For allocations of a bounded size, without which the process cannot go on. */
static inline void *must(void *allocation)
{
	if (!allocation)
		abort();
	return allocation;
}

static inline void *zalloc(size_t size)
{
	return must(calloc(1, size));
}

#endif
