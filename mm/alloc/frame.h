/*
 * Frame descriptors: a 32-bit word and a 64-bit slot for each frame, in two arrays.
 *
 * Only the first frame of a block, its head, has a word other than 0. A block of any order thus
 * costs one descriptor to allocate or free, and a tail finds its head by alignment.
 *
 *              31           13  12   8  7     4     3     2     0
 *   allocated  | references   | flags | order | movable | state |   slot: the owner
 *   free       | zone's index | list  | order |         | state |   slot: list links
 *   others     | zone's index |       | order |         | state |
 *
 * Words are read without the lock of their zone, so every access to one is atomic. An allocated
 * block without references is on its way to being freed.
 */
#ifndef MM_ALLOC_FRAME_H
#define MM_ALLOC_FRAME_H

#include "mm/alloc/buddy.h"

#define FRAME_KBYTES (1U << (BUDDY_FRAME_SHIFT - 10))
#define PAGEBLOCK_FRAMES (UINT64_C(1) << BUDDY_PAGEBLOCK_ORDER)
#define NO_FRAME UINT32_MAX

#define WORD_STATE_MASK 7U
#define WORD_ORDER_SHIFT 4
#define WORD_LIST_SHIFT 8
#define WORD_LIST_MASK (7U << WORD_LIST_SHIFT)
#define WORD_COUNT_SHIFT 13
#define WORD_ONE_REF (1U << WORD_COUNT_SHIFT)
#define WORD_MAX_REFS (UINT32_MAX >> WORD_COUNT_SHIFT)
/* BUDDY_MOVABLE keeps its place in the word, and these move down. */
#define WORD_SHIFTED_FLAGS (BUDDY_RECLAIMABLE | BUDDY_WRITE | BUDDY_COMP)
#define WORD_FLAGS_SHIFT 9
#define WORD_FLAGS_MASK (BUDDY_MOVABLE | WORD_SHIFTED_FLAGS >> WORD_FLAGS_SHIFT)

_Static_assert(WORD_FLAGS_MASK == 0x1308, "the recorded flags must fit between the other fields");
_Static_assert(BUDDY_FRAME_HOLE == 0 && BUDDY_FRAME_OFFLINE <= WORD_STATE_MASK,
	       "every state of a head must fit in the word and differ from a tail's 0");

union slot {
	uint64_t owner;
	struct {
		uint32_t prev, next;
	};
};

struct frames {
	uint32_t *words;
	union slot *slots;
};

static inline uint64_t order_frames(unsigned order)
{
	return UINT64_C(1) << order;
}

static inline buddy_pfn_t round_down_to(buddy_pfn_t pfn, unsigned order)
{
	return pfn & ~(order_frames(order) - 1);
}

static inline buddy_pfn_t round_up_to(buddy_pfn_t pfn, unsigned order)
{
	return round_down_to(pfn + order_frames(order) - 1, order);
}

static inline bool is_aligned_block(buddy_pfn_t pfn, unsigned order)
{
	return order <= BUDDY_MAX_ORDER && pfn == round_down_to(pfn, order);
}

/* The order of the largest aligned block that starts at pfn and stays below end. */
static inline unsigned largest_order(buddy_pfn_t pfn, buddy_pfn_t end)
{
	unsigned aligned = __builtin_ctzll(pfn | order_frames(BUDDY_MAX_ORDER));
	unsigned fitting = 63 - __builtin_clzll(end - pfn);

	return aligned < fitting ? aligned : fitting;
}

/*
 * The first frames of all pageblocks sit side by side below index 0. Memory that is idle, or used
 * in huge blocks only, then touches one descriptor in 512 and no page of the others.
 */
static inline int64_t frame_index(buddy_pfn_t pfn)
{
	if (__builtin_expect_with_probability(pfn % PAGEBLOCK_FRAMES != 0, true, 0.998))
		return (int64_t)pfn;
	return (int64_t) ~(pfn / PAGEBLOCK_FRAMES);
}

static inline union slot *frame_slot(struct frames frames, buddy_pfn_t pfn)
{
	return &frames.slots[frame_index(pfn)];
}

static inline uint32_t frame_word(struct frames frames, buddy_pfn_t pfn)
{
	return __atomic_load_n(&frames.words[frame_index(pfn)], __ATOMIC_ACQUIRE);
}

static inline void frame_set_word(struct frames frames, buddy_pfn_t pfn, uint32_t word)
{
	__atomic_store_n(&frames.words[frame_index(pfn)], word, __ATOMIC_RELEASE);
}

static inline bool frame_replace_word(struct frames frames, buddy_pfn_t pfn, uint32_t old,
				      uint32_t word)
{
	return __atomic_compare_exchange_n(&frames.words[frame_index(pfn)], &old, word, false,
					   __ATOMIC_ACQ_REL, __ATOMIC_RELAXED);
}

static inline uint32_t make_word(enum buddy_state state, unsigned order, unsigned count)
{
	return state | order << WORD_ORDER_SHIFT | count << WORD_COUNT_SHIFT;
}

static inline enum buddy_state word_state(uint32_t word)
{
	return word & WORD_STATE_MASK;
}

static inline unsigned word_order(uint32_t word)
{
	return word >> WORD_ORDER_SHIFT & 15;
}

static inline enum buddy_type word_list(uint32_t word)
{
	return (word & WORD_LIST_MASK) >> WORD_LIST_SHIFT;
}

static inline unsigned word_refs(uint32_t word)
{
	return word >> WORD_COUNT_SHIFT;
}

static inline unsigned word_flags(uint32_t word)
{
	return (word & BUDDY_MOVABLE) | (word << WORD_FLAGS_SHIFT & WORD_SHIFTED_FLAGS);
}

/* Whether somebody holds a reference to the block. */
static inline bool word_is_referenced(uint32_t word)
{
	return word_state(word) == BUDDY_FRAME_ALLOCATED && word_refs(word);
}

/* The owner goes first, so that whoever sees the block allocated never takes links for it. */
static inline void frame_hand_out(struct frames frames, buddy_pfn_t pfn, unsigned order,
				  unsigned flags, uint64_t owner)
{
	uint32_t kept = (flags & BUDDY_MOVABLE) | (flags & WORD_SHIFTED_FLAGS) >> WORD_FLAGS_SHIFT;

	__atomic_store_n(&frame_slot(frames, pfn)->owner, owner, __ATOMIC_RELAXED);
	frame_set_word(frames, pfn, make_word(BUDDY_FRAME_ALLOCATED, order, 1) | kept);
}

/*
 * The head of the block that holds a managed frame, under its zone's lock. Large blocks come
 * first, so that the descriptors of their tails are never touched.
 */
static inline buddy_pfn_t frame_head(struct frames frames, buddy_pfn_t pfn)
{
	for (unsigned order = BUDDY_MAX_ORDER; order; order--) {
		buddy_pfn_t head = round_down_to(pfn, order);

		if (word_order(frame_word(frames, head)) >= order)
			return head;
	}
	return pfn;
}

/* The head if pfn is in a referenced compound block, and else pfn itself. Under the zone's lock. */
static inline buddy_pfn_t frame_compound_head(struct frames frames, buddy_pfn_t pfn)
{
	buddy_pfn_t head = frame_head(frames, pfn);
	uint32_t word = frame_word(frames, head);

	return word_is_referenced(word) && word_flags(word) & BUDDY_COMP ? head : pfn;
}

#endif
