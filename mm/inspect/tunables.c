/* The table of the pool's tunables. */
#include <strings.h>

#include "mm/core/pool.h"
#include "mm/inspect/inspect.h"
#include "mm/migrate/compactd.h"
#include "mm/reclaim/idle.h"

struct tunable {
	const char *name, *help;
	size_t offset; /* of an _Atomic unsigned in struct pool_tunables */
	unsigned max;
	const char *const *words; /* for the values 0 to max, if it is no number */
};

static const char *const oom_actions[] = { [OOM_PAUSE] = "pause", [OOM_KILL] = "kill" };

static const struct tunable tunables[] = {
	{ "oom_action", "pause or kill: pause the guest that asked, or end the largest",
	  offsetof(struct pool_tunables, oom_action), OOM_KILL, oom_actions },
	{ "reclaim_headroom_percent", "0 to 25: how much of a node is left when balloons start",
	  offsetof(struct pool_tunables, reclaim_headroom_percent), 25, NULL },
	{ "free_page_reporting",
	  "0 or 1: whether guests launched from now on return what they free",
	  offsetof(struct pool_tunables, free_page_reporting), 1, NULL },
	{ "compaction_proactiveness", "0 to 100: how readily zones are compacted in the background",
	  offsetof(struct pool_tunables, compaction_proactiveness), 100, NULL },
	{ "idle_seconds", "0 to 86400: pages untouched for so long are stored; 0 is never",
	  offsetof(struct pool_tunables, idle_seconds), 86400, NULL },
};

const char *tunable_at(unsigned index, const char **help)
{
	if (index >= ARRAY_SIZE(tunables))
		return buddy_tunable_at(index - ARRAY_SIZE(tunables), help);
	*help = tunables[index].help;
	return tunables[index].name;
}

int tunable_find(const char *text, const char **name, const char **help, struct error *error)
{
	struct suggestion suggestion = { .word = strncasecmp(text, "vm.", 3) ? text : text + 3 };

	for (unsigned i = 0; (*name = tunable_at(i, help)); i++) {
		if (!strcasecmp(*name, suggestion.word))
			return 0;
		suggestion_offer(&suggestion, *name);
	}
	if (suggestion.best)
		return fail(error, ENOENT, "no tunable is called '%.60s'; did you mean %s?", text,
			    suggestion.best);
	return fail(error, ENOENT, "no tunable is called '%.60s'; 'set' on the monitor lists them",
		    text);
}

static const struct tunable *own_tunable(const char *name)
{
	for (size_t i = 0; i < ARRAY_SIZE(tunables); i++)
		if (!strcmp(tunables[i].name, name))
			return &tunables[i];
	return NULL;
}

static _Atomic unsigned *field(struct pool *pool, const struct tunable *tunable)
{
	return (_Atomic unsigned *)((char *)&pool->tunables + tunable->offset);
}

struct short_text tunable_get(struct pool *pool, const char *name)
{
	const struct tunable *tunable = own_tunable(name);
	struct short_text value;

	if (!tunable)
		buddy_tunable_get(pool->buddy, name, value.text, sizeof(value.text));
	else if (tunable->words)
		snprintf(value.text, sizeof(value.text), "%s",
			 tunable->words[*field(pool, tunable)]);
	else
		snprintf(value.text, sizeof(value.text), "%u", (unsigned)*field(pool, tunable));
	return value;
}

static int set_own(struct pool *pool, const struct tunable *tunable, const char *text)
{
	struct error unused;
	uint64_t value = 0;

	if (!tunable->words && parse_number(text, 0, tunable->max, &value, &unused))
		return -EINVAL;
	while (tunable->words && strcasecmp(tunable->words[value], text) != 0)
		if (++value > tunable->max)
			return -EINVAL;
	*field(pool, tunable) = value;
	return 0;
}

int tunable_set(struct pool *pool, const char *name, const char *value, struct error *error)
{
	const char *help;
	int ret = tunable_find(name, &name, &help, error);

	if (ret)
		return ret;

	const struct tunable *tunable = own_tunable(name);

	if (tunable ? set_own(pool, tunable, value) : buddy_tunable_set(pool->buddy, name, value))
		return fail(error, EINVAL, "'%.40s' is no value for %s (%s)", value, name, help);
	if (!pool_has_store(pool) && atomic_exchange(&pool->tunables.idle_seconds, 0))
		return fail(
			error, EINVAL,
			"idle_seconds needs a store; start the pool with --compress or --dedup");
	compactd_wake(pool);
	idle_wake(pool);
	return 0;
}
