#include "vmm/job/steps.h"

void steps_add(struct steps *steps, struct step step, const void *data, size_t size)
{
	size_t total = sizeof(step) + size;

	codec_require(&steps->list, total <= MESSAGE_MAX_BYTES, "a setting is too long");
	codec_bytes(&steps->list, &total, sizeof(total));
	codec_bytes(&steps->list, &step, sizeof(step));
	codec_bytes(&steps->list, (void *)data, size);
}

void steps_add_texts(struct steps *steps, enum step_kind kind, uint64_t value,
		     const char *const *texts)
{
	struct codec data = { 0 };

	for (; *texts; texts++)
		codec_bytes(&data, (void *)*texts, strlen(*texts) + 1);
	steps_add(steps, (struct step){ kind, { value } }, data.bytes, data.used);
	free(data.bytes);
}

void steps_send(const struct steps *steps, struct channel *channel)
{
	for (size_t at = 0, size; at < steps->list.used; at += sizeof(size) + size) {
		memcpy(&size, steps->list.bytes + at, sizeof(size));
		channel_send(channel, MESSAGE_STEP, steps->list.bytes + at + sizeof(size), size);
	}
}
