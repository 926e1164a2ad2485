/* An allocator under test, with callbacks that record their calls and can be told what to do. */
#ifndef TESTS_UNIT_ALLOC_FIXTURE_H
#define TESTS_UNIT_ALLOC_FIXTURE_H

#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "mm/alloc/buddy.h"

#define COUNT(array) (sizeof(array) / sizeof((array)[0]))
#define BYTES(nr_frames) ((uint64_t)(nr_frames) << BUDDY_FRAME_SHIFT)
#define NODE(n) (UINT64_C(1) << (n))
#define PAGEBLOCK UINT64_C(512)
#define FAILED UINT64_MAX

struct span {
	buddy_pfn_t start, end;
	unsigned node;
};

/* Each list ends at the first span that ends at 0. nr_nodes defaults to what the memory needs. */
struct layout {
	struct span memory[BUDDY_MAX_NODES + 1];
	struct span reserved[4];
	struct buddy_config config;
};

struct fixture {
	struct buddy *buddy;
	/* A letter for each call: wake, reclaim, compact (C if it may block), oom. */
	char calls[256];
	unsigned nr_warnings;
	char warning[1024];
	/* Of the last wake, reclaim or oom. */
	buddy_nodes_t short_nodes;
	unsigned short_flags;
	/* Of the last zero or poison. */
	struct span zeroed, poisoned;
	/* poison_intact() denies any range with this frame. */
	buddy_pfn_t scribbled;
	uint64_t (*reclaim)(struct fixture *fixture);
	bool (*compact)(struct fixture *fixture, bool may_block);
	int (*out_of_memory)(struct fixture *fixture);
	unsigned countdown; /* for the use of those three */
	/* The frames that fill() took. */
	buddy_pfn_t *held;
	size_t nr_held;
};

int create_allocator(const struct layout *layout, const struct buddy_ops *ops, void *context,
		     struct buddy **buddy);
struct fixture *fixture_create(const struct layout *layout);
/* Equal nodes with one Normal zone each. */
struct fixture *fixture_nodes(unsigned nr_nodes, uint64_t frames_each);
/* Also runs buddy_check(). */
void fixture_finish(struct fixture *fixture);
#define FIXTURE(...) fixture_create(&(struct layout){ __VA_ARGS__ })

/* The first frame, or FAILED for -ENOMEM or an injected failure. */
buddy_pfn_t alloc_request(struct fixture *fixture, const struct buddy_request *request);
#define ALLOC(fixture, ...) alloc_request(fixture, &(struct buddy_request){ __VA_ARGS__ })
/* Allocates from the variable named fixture, and says where the block is. */
#define NODE_FOR(...) frame(fixture, ALLOC(fixture, __VA_ARGS__)).node
#define ZONE_FOR(...) frame(fixture, ALLOC(fixture, __VA_ARGS__)).zone
void take(struct fixture *fixture, buddy_pfn_t pfn, unsigned order, unsigned flags);
void release(struct fixture *fixture, buddy_pfn_t pfn, unsigned order);
/* Takes single frames from the bottom of a zone until nr_left are free. */
void fill(struct fixture *fixture, unsigned node, enum buddy_zone zone, uint64_t nr_left);
/* Frees the last frames that fill() took, and returns how many. */
uint64_t unfill(struct fixture *fixture, uint64_t nr_frames);
/* For fixture->reclaim: unfills one frame. */
uint64_t reclaim_one(struct fixture *fixture);
void set(struct fixture *fixture, const char *name, const char *value);

struct buddy_frame_info frame(struct fixture *fixture, buddy_pfn_t pfn);
struct buddy_zone_info zone_info(struct fixture *fixture, unsigned node, enum buddy_zone zone);
struct buddy_zone_stats zone_stats(struct fixture *fixture, unsigned node, enum buddy_zone zone);
/* Of node 0's Normal zone. */
struct buddy_zone_info normal_info(struct fixture *fixture);
struct buddy_zone_stats normal_stats(struct fixture *fixture);
uint64_t counter(struct fixture *fixture, const char *name);
unsigned count_calls(const struct fixture *fixture, char letter);
void assert_sound(struct buddy *buddy);
/* The free blocks of node 0's Normal zone, by order. */
#define assert_free_blocks(fixture, ...)                                                           \
	do {                                                                                       \
		const uint64_t expected[BUDDY_MAX_ORDER + 1] = { __VA_ARGS__ };                    \
		struct buddy_zone_info found = normal_info(fixture);                               \
		assert_memory_equal(found.nr_free, expected, sizeof(expected));                    \
	} while (0)

/* A number below limit, from a sequence that the first value of *state decides. */
uint64_t random_below(uint64_t *state, uint64_t limit);

/* Defines a test, which the main() of fixture.c runs in the order of definition. */
#define TEST(name)                                                                                 \
	static void name(void **state __attribute__((unused)));                                    \
	__attribute__((constructor)) static void register_##name(void)                             \
	{                                                                                          \
		register_test(#name, name);                                                        \
	}                                                                                          \
	static void name(void **state __attribute__((unused)))
void register_test(const char *name, CMUnitTestFunction function);

#endif
