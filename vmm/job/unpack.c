#include "vmm/job/unpack.h"

#include <fcntl.h>
#include <lzma.h>
#include <unistd.h>
#include <zlib.h>
#include <zstd.h>
#include <zstd_errors.h>

#include "base/file.h"

#define MAX_BYTES GIB
#define FIRST_RATIO 8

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
	to->size = ZSTD_decompress(to->bytes, to->size, from->bytes, from->size);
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

static int expand(int (*unpack)(const struct blob *, struct blob *), struct blob *blob)
{
	struct blob packed = *blob;
	int ret = -ENOSPC;

	*blob = (struct blob){ 0 };
	for (size_t room = packed.size * FIRST_RATIO; ret == -ENOSPC && room <= MAX_BYTES;
	     room *= 4) {
		free(blob->bytes);
		*blob = (struct blob){ zalloc(room + 1), room };
		ret = unpack(&packed, blob);
	}
	free(packed.bytes);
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

int unpack_file(const char *path, struct blob *blob, struct error *error)
{
	static const struct {
		const char *magic;
		int (*unpack)(const struct blob *from, struct blob *to);
	} formats[] = {
		{ "\xfd\x37zXZ", unpack_xz },
		{ "\x28\xb5\x2f\xfd", unpack_zstd },
		{ "\x1f\x8b", unpack_gzip },
	};

	*blob = (struct blob){ 0 };

	int ret = read_file(path, blob, error);

	for (size_t i = 0; !ret && i < ARRAY_SIZE(formats); i++) {
		if (strncmp(blob->bytes, formats[i].magic, strlen(formats[i].magic)) != 0)
			continue;
		if (expand(formats[i].unpack, blob))
			ret = fail(error, EINVAL, "cannot unpack %s, which is damaged", path);
		break;
	}
	if (ret) {
		free(blob->bytes);
		*blob = (struct blob){ 0 };
	}
	return ret;
}
