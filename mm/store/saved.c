#include "mm/store/saved.h"

#include <sys/stat.h>
#include <xxhash.h>

#include "base/file.h"

uint64_t saved_checksum(const void *data, size_t size, uint64_t seed)
{
	return XXH64(data, size, seed);
}

static uint64_t page_checksum(const struct saved_memory *memory, const struct saved_block *block,
			      unsigned i, const uint8_t *page)
{
	return saved_checksum(page, PAGE_BYTES, memory->id + block->index * BLOCK_PAGES + i);
}

static int write_record(const struct saved_memory *memory, const struct saved_block *block,
			uint8_t *data)
{
	uint64_t sums[BLOCK_PAGES] = { 0 };
	size_t size = 0;

	for_each_mask_page(i, &block->pages) {
		sums[i] = page_checksum(memory, block, i, data + i * PAGE_BYTES);
		if (size < i * PAGE_BYTES)
			memcpy(data + size, data + i * PAGE_BYTES, PAGE_BYTES);
		size += PAGE_BYTES;
	}

	int ret = write_at(memory->fd, sums, sizeof(sums), block->offset);

	return ret ? ret : write_at(memory->fd, data, size, block->offset + sizeof(sums));
}

int saved_write(struct saved_memory *memory, struct saved_block block, uint8_t *data)
{
	unsigned count = mask_count(&block.pages);

	if (!count && mask_is_empty(&block.ballooned))
		return 0;
	block.offset = memory->file_bytes;
	/* The list doubles whenever it is full. */
	if (!(memory->nr_blocks & (memory->nr_blocks - 1)))
		memory->blocks = must(
			reallocarray(memory->blocks, MAX(2 * memory->nr_blocks, 1), sizeof(block)));
	memory->blocks[memory->nr_blocks++] = block;
	memory->file_bytes += count ? (1 + count) * PAGE_BYTES : 0;
	return count ? write_record(memory, &block, data) : 0;
}

static int compare_index(const void *index, const void *block)
{
	uint64_t a = *(const uint64_t *)index, b = ((const struct saved_block *)block)->index;

	return (a > b) - (a < b);
}

const struct saved_block *saved_find(const struct saved_memory *memory, uint64_t index)
{
	if (!memory->nr_blocks)
		return NULL;
	return bsearch(&index, memory->blocks, memory->nr_blocks, sizeof(*memory->blocks),
		       compare_index);
}

int saved_read(const struct saved_memory *memory, const struct saved_block *block, unsigned first,
	       unsigned count, uint8_t *data)
{
	struct page_mask before = mask_within(mask_of(0, first), &block->pages);
	uint64_t sums[BLOCK_PAGES];
	int ret = read_at(memory->fd, sums, count * sizeof(sums[0]),
			  block->offset + first * sizeof(sums[0]));

	if (!ret)
		ret = read_at(memory->fd, data, count * PAGE_BYTES,
			      block->offset + (1 + mask_count(&before)) * PAGE_BYTES);
	for (unsigned n = 0; !ret && n < count; n++)
		if (sums[n] != page_checksum(memory, block, first + n, data + n * PAGE_BYTES))
			ret = -EBADMSG;
	return ret;
}

int saved_explain(const struct saved_memory *memory, int ret, struct error *error)
{
	struct stat now;
	bool is_known = !fstat(memory->fd, &now);

	if (is_known && (uint64_t)now.st_size < memory->file_bytes)
		error_set(error, 0, "the snapshot %s was cut short while in use", memory->path);
	else if (is_known && memcmp(&now.st_mtim, &memory->modified, sizeof(now.st_mtim)) != 0)
		error_set(error, 0,
			  "the snapshot %s was changed while in use; replace one only by renaming",
			  memory->path);
	else if (ret == -EBADMSG || ret == -ENODATA)
		error_set(error, 0, "the snapshot %s is damaged: a checksum does not match",
			  memory->path);
	else
		error_set(error, -ret, "cannot read the snapshot %s", memory->path);
	return ret;
}
