#include "devices/disk_changes.h"

#include <assert.h>
#include <fcntl.h>
#include <unistd.h>

/* The bits of a run of sectors, and of the others in the same bytes. */
struct bits {
	uint64_t position; /* in the file */
	size_t size;
	unsigned first, end;
	uint8_t bytes[CHANGES_MAX_BYTES / SECTOR_BYTES / 8 + 1];
};

int changes_create(int *fd, struct error *error)
{
	const char *directory = getenv("TMPDIR");
	char *path;

	if (!directory || !*directory)
		directory = "/var/tmp";
	/* Not every file system has O_TMPFILE. */
	if (asprintf(&path, "%s/buddyvm-disk-XXXXXX", directory) < 0)
		abort();
	*fd = mkostemp(path, O_CLOEXEC);

	int ret = *fd < 0 || unlink(path)
			  ? fail_errno(error, "cannot keep a ',temp' disk's writes in %s (TMPDIR)",
				       directory)
			  : 0;

	free(path);
	return ret;
}

int changes_fit(int fd, uint64_t image_bytes)
{
	return ftruncate(fd, image_bytes + div_up(image_bytes / SECTOR_BYTES, 8)) ? negative_errno()
										  : 0;
}

static int read_bits(int fd, uint64_t image_bytes, size_t size, uint64_t offset, struct bits *bits)
{
	assert(size <= CHANGES_MAX_BYTES);
	bits->position = image_bytes + offset / SECTOR_BYTES / 8;
	bits->first = offset / SECTOR_BYTES % 8;
	bits->end = bits->first + size / SECTOR_BYTES;
	bits->size = div_up(bits->end, 8);
	return read_at(fd, bits->bytes, bits->size, bits->position);
}

static bool is_set(const struct bits *bits, unsigned i)
{
	return bits->bytes[i / 8] & BIT(i % 8);
}

int changes_read(int fd, uint64_t image_bytes, void *data, size_t size, uint64_t offset)
{
	struct bits bits;
	int ret = read_bits(fd, image_bytes, size, offset, &bits);

	for (unsigned start = bits.first, end; !ret && start < bits.end; start = end) {
		size_t skipped = (start - bits.first) * SECTOR_BYTES;

		for (end = start; end < bits.end && is_set(&bits, end) == is_set(&bits, start);)
			end++;
		if (is_set(&bits, start))
			ret = read_at(fd, (uint8_t *)data + skipped, (end - start) * SECTOR_BYTES,
				      offset + skipped);
	}
	return ret;
}

int changes_write(int fd, uint64_t image_bytes, const void *data, size_t size, uint64_t offset)
{
	struct bits bits;
	int ret = read_bits(fd, image_bytes, size, offset, &bits);

	if (!ret)
		ret = write_at(fd, data, size, offset);
	if (ret)
		return ret;
	for (unsigned i = bits.first; i < bits.end; i++)
		bits.bytes[i / 8] |= BIT(i % 8);
	return write_at(fd, bits.bytes, bits.size, bits.position);
}

int changes_next(int fd, uint64_t image_bytes, uint64_t *offset, size_t *size)
{
	struct bits bits;

	for (*size = 0; !*size && *offset < image_bytes;) {
		off_t data =
			lseek(fd, (off_t)(image_bytes + *offset / SECTOR_BYTES / 8), SEEK_DATA);

		if (data < 0)
			return errno == ENXIO ? 0 : negative_errno();
		*offset = MIN(MAX(*offset, (data - image_bytes) * 8 * SECTOR_BYTES), image_bytes);

		int ret = read_bits(fd, image_bytes, MIN(image_bytes - *offset, CHANGES_MAX_BYTES),
				    *offset, &bits);
		unsigned i = bits.first;

		if (ret)
			return ret;
		for (; i < bits.end && !is_set(&bits, i); i++)
			*offset += SECTOR_BYTES;
		for (; i < bits.end && is_set(&bits, i); i++)
			*size += SECTOR_BYTES;
	}
	return 0;
}
