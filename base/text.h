/* Parsing and formatting sizes, numbers and lists, and suggestions for mistyped words. */
#ifndef BASE_TEXT_H
#define BASE_TEXT_H

#include "base/error.h"
#include "base/util.h"

#define BYTE_ORDER_MARK "\xef\xbb\xbf"
/* The characters of a guest's name, and of a container's ID, from which a name is made. */
#define NAME_CHARACTERS "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789_.-"

/* Returned by value, so that it can be an argument of printf. */
struct short_text {
	char text[192];
};

struct short_text format_size(uint64_t bytes); /* "1536 MiB", "4.5 GiB" */
struct short_text format_list(uint64_t bits);  /* "0,2-3" */

#define SIZE_TEXT(bytes) (format_size(bytes).text)
#define PAGES_TEXT(pages) SIZE_TEXT((uint64_t)(pages)*PAGE_BYTES)
#define LIST_TEXT(bits) (format_list(bits).text)

/* A number with a binary unit; MiB if it has none. A fraction is rounded up to whole pages. */
int parse_size(const char *text, uint64_t *bytes, struct error *error);
/* Decimal, or hexadecimal after 0x. */
int parse_number(const char *text, uint64_t min, uint64_t max, uint64_t *value,
		 struct error *error);
/* Like "0,2-3", of numbers below 64. */
int parse_list(const char *text, uint64_t *bits, struct error *error);

/* Finds the name that a mistyped word was meant to be. Start with { .word = ... }. */
struct suggestion {
	const char *word;
	const char *best; /* NULL while nothing is near enough */
	size_t distance;
};

void suggestion_offer(struct suggestion *suggestion, const char *name);

#endif
