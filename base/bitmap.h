/* Atomic bitmaps, which several threads may change at once. */
#ifndef BASE_BITMAP_H
#define BASE_BITMAP_H

#include <stdatomic.h>

#include "base/util.h"

#define BITMAP_WORDS(nr_bits) (((nr_bits) + 63) / 64)

typedef _Atomic uint64_t bitmap_word_t;

static inline bitmap_word_t *bitmap_create(uint64_t nr_bits)
{
	return zalloc(BITMAP_WORDS(nr_bits) * sizeof(bitmap_word_t));
}

static inline bool bitmap_test(const bitmap_word_t *bitmap, uint64_t bit)
{
	return bitmap[bit / 64] & BIT(bit % 64);
}

static inline void bitmap_assign(bitmap_word_t *bitmap, uint64_t bit, bool value)
{
	if (value)
		bitmap[bit / 64] |= BIT(bit % 64);
	else
		bitmap[bit / 64] &= ~BIT(bit % 64);
}

/* The first member from `from` on, or nr_bits. */
static inline uint64_t bitmap_next(const bitmap_word_t *bitmap, uint64_t nr_bits, uint64_t from)
{
	for (; from < nr_bits; from = align_down(from, 64) + 64) {
		uint64_t word = bitmap[from / 64] >> from % 64;

		if (word)
			return from + __builtin_ctzll(word);
	}
	return nr_bits;
}

#define for_each_member(bit, bitmap, nr_bits)                                                      \
	for (uint64_t bit = 0; ((bit) = bitmap_next(bitmap, nr_bits, bit)) < (nr_bits); (bit)++)

#endif
