/*
 * How a snapshot's file stores a guest's pages. Each block that has any pages is written as a page
 * of checksums, one for each page of the block, and then those pages that are not zeros. A checksum
 * also covers the file's id and the page's number, so a page of another file or another place does
 * not pass.
 */
#ifndef MM_STORE_SAVED_H
#define MM_STORE_SAVED_H

#include <time.h>

#include "base/error.h"
#include "mm/backing/page_mask.h"

struct saved_block {
	uint64_t index, offset; /* its index in the guest, and its offset in the file */
	struct page_mask pages, ballooned;
};

struct saved_memory {
	int fd;
	char *path;
	uint64_t id;                /* random */
	struct saved_block *blocks; /* in the order of their indexes */
	uint64_t nr_blocks;
	uint64_t file_bytes;      /* as it was opened, or as far as it has been written */
	struct timespec modified; /* as it was opened */
};

uint64_t saved_checksum(const void *data, size_t size, uint64_t seed);
/* Appends a block to the file. data is the whole block, which this overwrites. */
int saved_write(struct saved_memory *memory, struct saved_block block, uint8_t *data);
/* NULL if the file has nothing of that block. */
const struct saved_block *saved_find(const struct saved_memory *memory, uint64_t index);
/* Reads pages that the block has. -EBADMSG unless they are what was written. */
int saved_read(const struct saved_memory *memory, const struct saved_block *block, unsigned first,
	       unsigned count, uint8_t *data);
/* Says why reading the file failed with this result, and returns that. */
int saved_explain(const struct saved_memory *memory, int ret, struct error *error);

#endif
