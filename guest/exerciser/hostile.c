/* The hostile mode: runs attacks against every device, and counts how they were answered. */
#include "guest/exerciser/attack.h"
#include "guest/exerciser/balloon.h"
#include "guest/exerciser/clock.h"
#include "guest/exerciser/command.h"
#include "guest/exerciser/lib.h"
#include "guest/exerciser/reply.h"

#define DEFAULT_COUNT 40
#define ANY_DEVICE 0

static const struct kind {
	const char *name;
	uint32_t device_id;
	enum outcome (*run)(struct attack *attack);
} kinds[] = {
	{ "loop", ANY_DEVICE, attack_loop },           { "range", ANY_DEVICE, attack_range },
	{ "pages", VIRTIO_ID_BALLOON, attack_pages },  { "stats", VIRTIO_ID_BALLOON, attack_stats },
	{ "reset", ANY_DEVICE, attack_reset },         { "flood", ANY_DEVICE, attack_flood },
	{ "registers", ANY_DEVICE, attack_registers }, { "disk", VIRTIO_ID_BLOCK, attack_disk },
	{ "frames", VIRTIO_ID_NET, attack_frames },
};

static const char *const outcome_names[NR_OUTCOMES] = {
	[OUTCOME_NEEDS_RESET] = "needs_reset",
	[OUTCOME_ERROR_STATUS] = "errors",
	[OUTCOME_TOLERATED] = "tolerated",
	[OUTCOME_UNANSWERED] = "unanswered",
};

struct campaign {
	uint64_t count, seed;
	bool receiving;
	uint64_t nr_attacks, outcomes[NR_OUTCOMES];
};

/* Returns false if a device could not be started. */
static bool run_kind(struct campaign *campaign, const struct kind *kind)
{
	struct attack attack = { .arena = physical_to_pointer(work_physical_address(0)),
				 .receiving = campaign->receiving,
				 .random_state = campaign->seed };

	for (unsigned cursor = 0; virtio_next(&attack.device, &cursor);) {
		if (kind->device_id != ANY_DEVICE && kind->device_id != attack.device.id)
			continue;
		if (attack.receiving && attack.device.id != VIRTIO_ID_NET)
			continue;
		for (attack.round = 0; attack.round < campaign->count && attack_start(&attack);
		     attack.round++) {
			campaign->outcomes[kind->run(&attack)]++;
			campaign->nr_attacks++;
		}
		virtio_reset(&attack.device);
		if (attack.round < campaign->count)
			return false;
	}
	return true;
}

static const char *run_kinds(struct campaign *campaign, const struct kind *first, size_t count)
{
	uint64_t start_ns = clock_ns();
	bool started = true;

	if (balloon_running())
		balloon_stop();
	memset((void *)work_words(0), 0, sizeof(struct arena));
	for (size_t i = 0; started && i < count; i++)
		started = run_kind(campaign, &first[i]);
	reply_add("attacks", campaign->nr_attacks);
	for (unsigned i = 0; i < NR_OUTCOMES; i++)
		reply_add(outcome_names[i], campaign->outcomes[i]);
	reply_add("ns", clock_ns() - start_ns);
	if (!started)
		return "a device does not start";
	return campaign->count && !campaign->nr_attacks ? "no device" : NULL;
}

const char *command_hostile(const struct arguments *arguments)
{
	struct campaign campaign = { .count = DEFAULT_COUNT, .seed = 1 };
	char **words = arguments->words;
	unsigned nr_words = arguments->nr_words;

	if (nr_words && strcmp(words[0], "receive") == 0) {
		campaign.receiving = true;
		words++;
		nr_words--;
	}
	if (nr_words < 1 || nr_words > 3)
		return "wrong number of arguments";
	if ((nr_words > 1 && !parse_number(words[1], &campaign.count)) ||
	    (nr_words > 2 && !parse_number(words[2], &campaign.seed)))
		return "bad number";
	if (work_nr_pages() < 4 * ARENA_PAGES)
		return "too little memory";
	if (strcmp(words[0], "all") == 0)
		return run_kinds(&campaign, kinds, ARRAY_SIZE(kinds));
	for (size_t i = 0; i < ARRAY_SIZE(kinds); i++)
		if (strcmp(words[0], kinds[i].name) == 0)
			return run_kinds(&campaign, &kinds[i], 1);
	return "unknown kind";
}
