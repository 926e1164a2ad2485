/*
 * Serialisation of a guest's state, for snapshots. One function describes a structure in both
 * directions, so the writer and the reader cannot drift apart. Numbers are little-endian, and each
 * has a stated size.
 *
 * What is loaded is untrusted. After the first problem everything loads as zero, so a caller need
 * only look at the end.
 */
#ifndef BASE_CODEC_H
#define BASE_CODEC_H

#include "base/util.h"

/* To save, start with a zeroed codec, and free the bytes afterwards. */
struct codec {
	bool loading;
	uint8_t *bytes;
	size_t size, used;
	const char *problem; /* NULL while there is none */
};

void codec_bytes(struct codec *codec, void *data, size_t size);
/* Returns the value, or the one that was loaded. */
uint64_t codec_value(struct codec *codec, uint64_t value, size_t size, uint64_t max);
/* A string of less than PATH_MAX bytes. Loading allocates it. */
void codec_text(struct codec *codec, char **text);
/* Returns whether all is well so far. */
bool codec_require(struct codec *codec, bool condition, const char *problem);

/* A number, enum or flag of so many bytes. Saving does not write to it. */
#define codec_bounded(codec, field, size, max)                                                     \
	do {                                                                                       \
		uint64_t value_ = codec_value(codec, field, size, max);                            \
		if ((codec)->loading)                                                              \
			(field) = value_;                                                          \
	} while (0)
#define codec_number(codec, field, size) codec_bounded(codec, field, size, UINT64_MAX)
#define codec_flag(codec, field) codec_bounded(codec, field, 1, 1)

#endif
