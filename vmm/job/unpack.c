#include "vmm/job/unpack.h"

#include <fcntl.h>
#include <lz4.h>
#include <lzma.h>
#include <unistd.h>
#include <zlib.h>
#include <zstd.h>
#include <zstd_errors.h>

#include "base/file.h"

#define MAX_BYTES GIB
#define FIRST_RATIO 8
#define LZ4_MAGIC "\x02\x21\x4c\x18"
#define LZ4_BLOCK_BYTES (8 * MIB)

/* Each sets to->size, which starts as the room, or fails with -ENOSPC or -EINVAL. */

static int unpack_xz(const struct blob *from, struct blob *to)
{
	uint64_t memory_limit = MAX_BYTES;
	size_t taken = 0, room = to->size;

	to->size = 0;

	lzma_ret ret =
		lzma_stream_buffer_decode(&memory_limit, 0, NULL, (uint8_t *)from->bytes, &taken,
					  from->size, (uint8_t *)to->bytes, &to->size, room);

	return ret == LZMA_OK ? 0 : ret == LZMA_BUF_ERROR ? -ENOSPC : -EINVAL;
}

static int unpack_zstd(const struct blob *from, struct blob *to)
{
	/* In a bzImage, the unpacked size follows the last frame. */
	size_t frame = ZSTD_findFrameCompressedSize(from->bytes, from->size);
	size_t size = frame + sizeof(uint32_t) == from->size ? frame : from->size;

	to->size = ZSTD_decompress(to->bytes, to->size, from->bytes, size);
	if (!ZSTD_isError(to->size))
		return 0;
	return ZSTD_getErrorCode(to->size) == ZSTD_error_dstSize_tooSmall ? -ENOSPC : -EINVAL;
}

static int unpack_gzip(const struct blob *from, struct blob *to)
{
	const int with_gzip_header = 16;
	z_stream stream = { .next_in = (Bytef *)from->bytes,
			    .avail_in = from->size,
			    .next_out = (Bytef *)to->bytes,
			    .avail_out = to->size };

	if (inflateInit2(&stream, MAX_WBITS + with_gzip_header) != Z_OK)
		abort();

	int ret = inflate(&stream, Z_FINISH);

	to->size = stream.total_out;
	inflateEnd(&stream);
	return ret == Z_STREAM_END ? 0 : stream.avail_out ? -EINVAL : -ENOSPC;
}

/* LZ4's legacy format, which bzImages have: blocks, each after its size. */
static int unpack_lz4(const struct blob *from, struct blob *to)
{
	size_t room = to->size;
	uint32_t size;

	to->size = 0;
	for (size_t at = strlen(LZ4_MAGIC); at + sizeof(size) < from->size; at += size) {
		memcpy(&size, from->bytes + at, sizeof(size));
		at += sizeof(size);
		if (size > from->size - at)
			return -EINVAL;
		if (room - to->size < LZ4_BLOCK_BYTES)
			return -ENOSPC;

		int made = LZ4_decompress_safe(from->bytes + at, to->bytes + to->size, (int)size,
					       LZ4_BLOCK_BYTES);

		if (made < 0)
			return -EINVAL;
		to->size += made;
	}
	return 0;
}

static int expand(int (*decode)(const struct blob *, struct blob *), struct blob *blob)
{
	struct blob packed = *blob;
	int ret = -ENOSPC;

	*blob = (struct blob){ 0 };
	for (size_t room = MIN(packed.size * FIRST_RATIO, MAX_BYTES);
	     ret == -ENOSPC && room <= MAX_BYTES; room *= 4) {
		free(blob->bytes);
		*blob = (struct blob){ zalloc(room + 1), room };
		ret = decode(&packed, blob);
	}
	free(packed.bytes);
	if (ret) {
		free(blob->bytes);
		*blob = (struct blob){ 0 };
	}
	return ret;
}

static int read_file(const char *path, struct blob *blob, struct error *error)
{
	struct file file;
	int ret = file_open(&file, path, O_RDONLY, error);

	if (ret)
		return ret;
	blob->size = MIN(file.size_bytes, MAX_BYTES);
	blob->bytes = zalloc(blob->size + 1);
	if (read_at(file.fd, blob->bytes, blob->size, 0))
		ret = fail(error, EIO, "cannot read %s", path);
	close(file.fd);
	return ret;
}

int unpack(struct blob *blob)
{
	static const struct {
		const char *magic;
		int (*decode)(const struct blob *from, struct blob *to);
	} formats[] = {
		{ "\xfd\x37zXZ", unpack_xz },
		{ "\x28\xb5\x2f\xfd", unpack_zstd },
		{ GZIP_MAGIC, unpack_gzip },
		{ LZ4_MAGIC, unpack_lz4 },
	};

	for (size_t i = 0; i < ARRAY_SIZE(formats); i++)
		if (!strncmp(blob->bytes, formats[i].magic, strlen(formats[i].magic)))
			return expand(formats[i].decode, blob);
	return 0;
}

int unpack_file(const char *path, struct blob *blob, struct error *error)
{
	*blob = (struct blob){ 0 };

	int ret = read_file(path, blob, error);

	if (!ret && unpack(blob))
		ret = fail(error, EINVAL, "cannot unpack %s, which is damaged", path);
	if (ret) {
		free(blob->bytes);
		*blob = (struct blob){ 0 };
	}
	return ret;
}
