#include "base/codec.h"

#include <limits.h>

bool codec_require(struct codec *codec, bool condition, const char *problem)
{
	if (!condition && !codec->problem)
		codec->problem = problem;
	return !codec->problem;
}

void codec_bytes(struct codec *codec, void *data, size_t size)
{
	bool fits = size <= codec->size - codec->used;

	if (!size)
		return;
	if (codec->loading && !codec_require(codec, fits, "its state ends early")) {
		memset(data, 0, size);
		return;
	}
	if (!fits) {
		codec->size = 2 * (codec->used + size);
		codec->bytes = must(realloc(codec->bytes, codec->size));
	}
	if (codec->loading)
		memcpy(data, codec->bytes + codec->used, size);
	else
		memcpy(codec->bytes + codec->used, data, size);
	codec->used += size;
}

uint64_t codec_value(struct codec *codec, uint64_t value, size_t size, uint64_t max)
{
	if (codec->loading)
		value = 0;
	codec_bytes(codec, &value, size);
	return codec_require(codec, value <= max, "a number is out of range") || !codec->loading
		       ? value
		       : 0;
}

void codec_text(struct codec *codec, char **text)
{
	size_t length = codec_value(codec, codec->loading ? 0 : strlen(*text), 2, PATH_MAX - 1);

	if (codec->loading)
		*text = zalloc(length + 1);
	codec_bytes(codec, *text, length);
}
