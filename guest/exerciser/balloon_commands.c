#include <linux/virtio_balloon.h>

#include "guest/exerciser/balloon.h"
#include "guest/exerciser/clock.h"
#include "guest/exerciser/command.h"
#include "guest/exerciser/lib.h"
#include "guest/exerciser/reply.h"

#define DEFAULT_FEATURES                                                                           \
	(1 << VIRTIO_BALLOON_F_MUST_TELL_HOST | 1 << VIRTIO_BALLOON_F_STATS_VQ |                   \
	 1 << VIRTIO_BALLOON_F_REPORTING)

static const char not_running[] = "the balloon is off";

static const struct {
	const char *name;
	unsigned bit;
} features[] = {
	{ "must-tell-host", VIRTIO_BALLOON_F_MUST_TELL_HOST },
	{ "stats", VIRTIO_BALLOON_F_STATS_VQ },
	{ "deflate-on-oom", VIRTIO_BALLOON_F_DEFLATE_ON_OOM },
	{ "poison", VIRTIO_BALLOON_F_PAGE_POISON },
	{ "reporting", VIRTIO_BALLOON_F_REPORTING },
};

static bool add_feature(const char *name, uint64_t *wanted)
{
	for (size_t i = 0; i < ARRAY_SIZE(features); i++) {
		if (strcmp(name, features[i].name) == 0) {
			*wanted |= 1ULL << features[i].bit;
			return true;
		}
	}
	return strcmp(name, "none") == 0;
}

static const char *turn_on(char **words, unsigned nr_words)
{
	uint64_t wanted = nr_words ? 0 : DEFAULT_FEATURES;
	uint64_t poison = 0;

	for (unsigned i = 0; i < nr_words; i++) {
		const char *value = cut_at(words[i], '=');

		if (!add_feature(words[i], &wanted))
			return "unknown feature";
		if (value && (strcmp(words[i], "poison") != 0 || !parse_number(value, &poison) ||
			      poison > UINT32_MAX))
			return "bad value";
	}

	const char *reason = balloon_start(wanted, poison);

	for (size_t i = 0; !reason && i < ARRAY_SIZE(features); i++)
		reply_add(features[i].name, balloon_has(features[i].bit));
	return reason;
}

const char *command_balloon(const struct arguments *arguments)
{
	bool turns_off = arguments->nr_words == 1 && strcmp(arguments->words[0], "off") == 0;

	if (arguments->nr_words && strcmp(arguments->words[0], "on") == 0)
		return turn_on(arguments->words + 1, arguments->nr_words - 1);
	if (arguments->nr_words && !turns_off)
		return "expected on or off";
	if (!balloon_running())
		return not_running;
	if (turns_off) {
		balloon_stop();
		return NULL;
	}
	reply_add("target", balloon_target_pages());
	reply_add("actual", work_count(PAGES_INFLATED));
	reply_add("free", work_count(1 << PAGE_FREE));
	reply_add("used", work_count(1 << PAGE_IN_USE));
	return NULL;
}

const char *command_inflate(const struct arguments *arguments)
{
	uint64_t start_ns = clock_ns();

	if (!balloon_running())
		return not_running;
	reply_add("pages", balloon_inflate(arguments->range));
	reply_add("ns", clock_ns() - start_ns);
	return NULL;
}

const char *command_deflate(const struct arguments *arguments)
{
	uint64_t start_ns = clock_ns();

	if (!balloon_running())
		return not_running;
	reply_add("pages", balloon_deflate(arguments->range, PAGES_INFLATED));
	reply_add("ns", clock_ns() - start_ns);
	return NULL;
}

const char *command_report(const struct arguments *arguments)
{
	uint64_t start_ns = clock_ns();

	if (!balloon_has(VIRTIO_BALLOON_F_REPORTING))
		return "reporting was not negotiated";
	reply_add("pages", balloon_report(arguments->range));
	reply_add("ns", clock_ns() - start_ns);

	uint64_t nr_bad = balloon_count_lost_poison(arguments->range);

	reply_add("bad", nr_bad);
	return nr_bad ? "mismatch" : NULL;
}
