/* A set of the pages, or frames, of one block. */
#ifndef MM_PAGE_MASK_H
#define MM_PAGE_MASK_H

#include "mm/base/util.h"

struct page_mask {
	uint64_t words[BLOCK_PAGES / 64];
};

static const struct page_mask ALL_PAGES = { { [0 ... BLOCK_PAGES / 64 - 1] = UINT64_MAX } };

static inline bool mask_test(const struct page_mask *mask, unsigned i)
{
	return mask->words[i / 64] & BIT(i % 64);
}

static inline void mask_assign(struct page_mask *mask, unsigned first, unsigned count, bool value)
{
	while (count) {
		unsigned in_word = MIN(count, 64 - first % 64);
		uint64_t bits = (UINT64_MAX >> (64 - in_word)) << first % 64;
		uint64_t *word = &mask->words[first / 64];

		*word = value ? *word | bits : *word & ~bits;
		first += in_word;
		count -= in_word;
	}
}

static inline struct page_mask mask_of(unsigned first, unsigned count)
{
	struct page_mask mask = { 0 };

	mask_assign(&mask, first, count, true);
	return mask;
}

static inline struct page_mask mask_without(struct page_mask mask, const struct page_mask *other)
{
	for (size_t w = 0; w < ARRAY_SIZE(mask.words); w++)
		mask.words[w] &= ~other->words[w];
	return mask;
}

static inline unsigned mask_count(const struct page_mask *mask)
{
	unsigned count = 0;

	for (size_t w = 0; w < ARRAY_SIZE(mask->words); w++)
		count += __builtin_popcountll(mask->words[w]);
	return count;
}

/* How many pages from first on, and before end, are all in the set or all outside it. */
static inline unsigned mask_run(const struct page_mask *mask, unsigned first, unsigned end)
{
	unsigned i = first + 1;

	while (i < end && mask_test(mask, i) == mask_test(mask, first))
		i++;
	return i - first;
}

#endif
