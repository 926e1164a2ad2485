/* A set of the pages, or frames, of one block. */
#ifndef MM_BACKING_PAGE_MASK_H
#define MM_BACKING_PAGE_MASK_H

#include "base/util.h"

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

static inline struct page_mask mask_with(struct page_mask mask, const struct page_mask *other)
{
	for (size_t w = 0; w < ARRAY_SIZE(mask.words); w++)
		mask.words[w] |= other->words[w];
	return mask;
}

static inline struct page_mask mask_without(struct page_mask mask, const struct page_mask *other)
{
	for (size_t w = 0; w < ARRAY_SIZE(mask.words); w++)
		mask.words[w] &= ~other->words[w];
	return mask;
}

static inline struct page_mask mask_within(struct page_mask mask, const struct page_mask *other)
{
	for (size_t w = 0; w < ARRAY_SIZE(mask.words); w++)
		mask.words[w] &= other->words[w];
	return mask;
}

static inline unsigned mask_count(const struct page_mask *mask)
{
	unsigned count = 0;

	for (size_t w = 0; w < ARRAY_SIZE(mask->words); w++)
		count += __builtin_popcountll(mask->words[w]);
	return count;
}

/* The first page from `from` on that is in the set, or outside it; BLOCK_PAGES if there is none. */
static inline unsigned mask_next(const struct page_mask *mask, unsigned from, bool value)
{
	for (; from < BLOCK_PAGES; from = from / 64 * 64 + 64) {
		uint64_t word =
			(value ? mask->words[from / 64] : ~mask->words[from / 64]) >> from % 64;

		if (word)
			return from + __builtin_ctzll(word);
	}
	return BLOCK_PAGES;
}

static inline bool mask_range_is(const struct page_mask *mask, unsigned first, unsigned count,
				 bool value)
{
	return mask_next(mask, first, !value) >= first + count;
}

static inline bool mask_is_empty(const struct page_mask *mask)
{
	return mask_range_is(mask, 0, BLOCK_PAGES, false);
}

static inline bool mask_is_full(const struct page_mask *mask)
{
	return mask_range_is(mask, 0, BLOCK_PAGES, true);
}

#define for_each_mask_page(i, mask)                                                                \
	for (unsigned(i) = 0; ((i) = mask_next(mask, i, true)) < BLOCK_PAGES; (i)++)
#define for_each_mask_run(i, count, mask)                                                          \
	for (unsigned(i) = 0, (count); ((i) = mask_next(mask, i, true)) < BLOCK_PAGES &&           \
				       ((count) = mask_next(mask, i, false) - (i));                \
	     (i) += (count))

#endif
