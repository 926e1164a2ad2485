/*
 * What the fuzzers share. Each defines fuzz(), which takes one input apart and aborts on a fault.
 * Besides what the sanitizers find, a descriptor that is left open is a fault.
 * seeds.py writes inputs in the formats that the fuzzers' opening comments give.
 */
#ifndef TESTS_FUZZ_FIXTURE_H
#define TESTS_FUZZ_FIXTURE_H

#include <assert.h>

#include "base/file.h"
#include "mm/mm.h"

/* Bytes that are consumed from the front. */
struct input {
	const uint8_t *bytes;
	size_t size;
};

void fuzz(struct input *input);

/* A little-endian number of size bytes. Past the end of the input, they are zero. */
uint64_t take(struct input *input, size_t size);
/* Up to size bytes. */
struct input take_bytes(struct input *input, size_t size);
/* The text before the next separator, which is dropped. The caller frees it. */
char *take_text(struct input *input, char separator);

void expect_success(int ret, const struct error *error);
/* A failure must be a negative errno with one line of text. Start with an empty error. */
bool succeeded(int ret, const struct error *error);

/* A file in memory that has these contents, and can be opened by its path. */
struct memory_file {
	struct file file;
	char path[32];
};

struct memory_file memory_file_create(struct input contents);

void expect_sound(struct pool *pool);
/* Asks nothing of the host: no swap file, binding or prefault. NULL if refused, or too large. */
struct pool *try_pool(const struct pool_config *config);
/* Two equal nodes, with DMA, DMA32 and Normal zones and a CMA area. */
struct pool *small_pool_create(uint64_t size_bytes);
/* NULL if it is refused. */
struct guest *try_guest(struct pool *pool, const struct guest_config *config);

/* Enough to have RAM on both sides of the hole. */
#define LARGE_GUEST_PAGES ((GUEST_HOLE_START + BLOCK_BYTES) / PAGE_BYTES)

struct guest_config guest_config_of(uint64_t nr_pages);
/* It lasts from input to input. */
struct pool *lasting_pool(void);
/* A guest of that pool. Ending it checks the pool, before and after. */
struct guest *guest_begin(const struct guest_config *config);
void guest_end(struct guest *guest);

#endif
