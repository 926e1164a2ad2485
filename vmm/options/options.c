#include "vmm/options/options.h"

#include <strings.h>

static int set_monitor(struct options *options, const char *value, struct error *error)
{
	options->monitor = value;
	return *value ? 0 : fail(error, EINVAL, "the path is empty");
}

static int set_no_seccomp(struct options *options, const char *value, struct error *error)
{
	(void)value, (void)error;
	options->no_seccomp = true;
	return 0;
}

static const struct option_spec process_options[] = {
	{ "monitor", "SOCKET", "where the monitor listens", set_monitor },
	{ "no-seccomp", NULL, "run without system-call filters, for debuggers and sanitizers",
	  set_no_seccomp },
	{ 0 },
};

const struct option_spec *options_of(enum option_group group)
{
	if (group == OPTIONS_PROCESS)
		return process_options;
	if (group == OPTIONS_JOB)
		return job_options;
	return group == OPTIONS_POOL ? pool_options : guest_options;
}

struct options *options_create(const char *directory)
{
	struct options *options = zalloc(sizeof(*options));

	options->directory = directory;
	pool_config_init(&options->pool);
	options->pool.zones.dma_end = 16 * MIB / PAGE_BYTES;
	options->pool.zones.dma32_end = 4 * GIB / PAGE_BYTES;
	options->vm.memory.shares = GUEST_DEFAULT_SHARES;
	options->vm.memory.highest_zone = BUDDY_ZONE_MOVABLE;
	return options;
}

void options_destroy(struct options *options)
{
	vm_config_clear(&options->vm);
	job_config_clear(&options->job);
	free(options->guest_words);
	free(options->topology);
	free(options->swap_path);
	free(options);
}

int options_set_path(const struct options *options, const char *value, char **path,
		     struct error *error)
{
	if (!*value)
		return fail(error, EINVAL, "the path is empty");
	free(*path);
	*path = path_resolve(options->directory, value);
	return 0;
}

int parse_pages(const char *text, uint64_t *nr_pages, struct error *error)
{
	uint64_t bytes;
	int ret = parse_size(text, &bytes, error);

	if (ret)
		return ret;
	if (bytes % PAGE_BYTES)
		return fail(error, EINVAL, "%.40s is not a multiple of 4K", text);
	if (bytes / PAGE_BYTES > BUDDY_MAX_PFN)
		return fail(error, EINVAL, "%.40s is above the limit of %s (a bare number is MiB)",
			    text, PAGES_TEXT(BUDDY_MAX_PFN));
	*nr_pages = bytes / PAGE_BYTES;
	return 0;
}

int parse_zone(const char *text, enum buddy_zone *zone, struct error *error)
{
	for (*zone = 0; *zone < BUDDY_NR_ZONES; ++*zone)
		if (!strcasecmp(text, buddy_zone_name(*zone)))
			return 0;
	return fail(error, EINVAL,
		    "'%.40s' is not a zone; use dma, dma32, normal, highmem or movable", text);
}

bool fields_next(struct fields *fields)
{
	if (!fields->rest)
		return false;

	const char *start = fields->rest + strspn(fields->rest, " ");
	size_t length = strcspn(start, ",");

	fields->rest = start[length] ? start + length + 1 : NULL;
	snprintf(fields->key, sizeof(fields->key), "%.*s", (int)MIN(length, sizeof(fields->key)),
		 start);
	char *equals = strchr(fields->key, '=');

	if (equals)
		*equals = '\0';
	fields->value = equals ? equals + 1 : NULL;
	return true;
}

bool field_is(const struct fields *fields, const char *key)
{
	return fields->value && !strcasecmp(fields->key, key);
}

static const char *owner_of(enum option_group group)
{
	if (group == OPTIONS_JOB)
		return "a command; give it to run, launch or exec";
	return group == OPTIONS_GUEST ? "a guest; give it to run or launch"
				      : "the pool; give it to run or serve";
}

/* Returns its group. */
static int find_option(unsigned groups, const char *name, const struct option_spec **found,
		       struct error *error)
{
	struct suggestion suggestion = { .word = name };

	for (unsigned group = OPTIONS_POOL; group <= OPTIONS_JOB; group <<= 1) {
		for (*found = options_of(group); (*found)->name; ++*found) {
			if (!strcmp((*found)->name, name) && (groups & group))
				return (int)group;
			if (!strcmp((*found)->name, name))
				return fail(error, EINVAL, "--%s belongs to %s", name,
					    owner_of(group));
			if (groups & group)
				suggestion_offer(&suggestion, (*found)->name);
		}
	}
	if (suggestion.best)
		return fail(error, EINVAL, "unknown option --%s; did you mean --%s?", name,
			    suggestion.best);
	return fail(error, EINVAL, "unknown option --%s; see --help", name);
}

/* Steps *index past the option's value, if that is a word of its own. */
static int parse_option(struct options *options, unsigned groups, int argc, const char *const *argv,
			int *index, struct error *error)
{
	const char *word = argv[*index], *value = strchr(word, '=');
	size_t dashes = strspn(word, "-");
	const struct option_spec *option;
	char name[64];

	if (!dashes || dashes > 2)
		return fail(error, EINVAL,
			    "unexpected argument '%.60s'; options start with --%s, see --help",
			    word, groups & OPTIONS_JOB ? " and a command follows a lone --" : "");
	snprintf(name, sizeof(name), "%.*s", (int)MIN(strcspn(word + dashes, "="), sizeof(name)),
		 word + dashes);
	int first = *index, group = find_option(groups, name, &option, error);

	if (group < 0)
		return group;
	if (value && !option->argument)
		return fail(error, EINVAL, "--%s takes no value", name);
	if (value)
		value++;
	else if (option->argument && *index + 1 < argc)
		value = argv[++*index];
	else if (option->argument)
		return fail(error, EINVAL, "--%s needs a value: %s", name, option->argument);
	while (group == OPTIONS_GUEST && first <= *index)
		options->guest_words[options->nr_guest_words++] = argv[first++];
	if (group == OPTIONS_JOB)
		options->job_option = option->name;

	int ret = option->parse(options, value, error);

	snprintf(name, sizeof(name), "--%s", option->name);
	if (ret)
		error_prefix(error, name);
	return ret;
}

int options_parse(struct options *options, unsigned groups, int argc, const char *const *argv,
		  struct error *error)
{
	int ret = 0;

	options->guest_words = zalloc((argc + 1) * sizeof(*argv));
	for (int i = 0; !ret && i < argc && !options->job.command; i++) {
		if ((groups & OPTIONS_JOB) && !strcmp(argv[i], "--")) {
			options->job.command = argv + i + 1;
			options->job.nr_words = argc - i - 1;
		} else {
			ret = parse_option(options, groups, argc, argv, &i, error);
		}
	}
	if (!ret && (groups & OPTIONS_JOB))
		ret = job_options_check(options, error);
	if (!ret && (groups & OPTIONS_POOL))
		ret = pool_options_check(options, error);
	if (!ret && (groups & OPTIONS_GUEST))
		ret = guest_options_finish(options, error);
	if (!ret && options->vm.serial == SERIAL_STDIO && !(groups & OPTIONS_PROCESS) &&
	    !options->job.command)
		ret = fail(error, EINVAL,
			   "--serial stdio is for run; after launch, use 'buddyvm console'");
	return ret;
}
