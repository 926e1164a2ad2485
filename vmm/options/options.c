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
	free(options->topology);
	free(options->swap_path);
	free(options);
}

int options_set_path(const struct options *options, const char *value, char **path,
		     struct error *error)
{
	bool relative = options->directory && *value != '/';

	if (!*value)
		return fail(error, EINVAL, "the path is empty");
	free(*path);
	if (asprintf(path, "%s%s%s", relative ? options->directory : "", relative ? "/" : "",
		     value) < 0)
		abort();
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

static int find_option(unsigned groups, const char *name, const struct option_spec **found,
		       struct error *error)
{
	struct suggestion suggestion = { .word = name };

	for (unsigned group = OPTIONS_POOL; group <= OPTIONS_PROCESS; group <<= 1) {
		for (*found = options_of(group); (*found)->name; ++*found) {
			if (!strcmp((*found)->name, name) && (groups & group))
				return 0;
			if (!strcmp((*found)->name, name))
				return fail(error, EINVAL, "--%s belongs to %s", name,
					    group == OPTIONS_GUEST
						    ? "a guest; give it to run or launch"
						    : "the pool; give it to run or serve");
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
			    "unexpected argument '%.60s'; options start with --, see --help", word);
	snprintf(name, sizeof(name), "%.*s", (int)MIN(strcspn(word + dashes, "="), sizeof(name)),
		 word + dashes);
	int ret = find_option(groups, name, &option, error);

	if (ret)
		return ret;
	if (value && !option->argument)
		return fail(error, EINVAL, "--%s takes no value", name);
	if (value)
		value++;
	else if (option->argument && *index + 1 < argc)
		value = argv[++*index];
	else if (option->argument)
		return fail(error, EINVAL, "--%s needs a value: %s", name, option->argument);
	ret = option->parse(options, value, error);
	snprintf(name, sizeof(name), "--%s", option->name);
	if (ret)
		error_prefix(error, name);
	return ret;
}

int options_parse(struct options *options, unsigned groups, int argc, const char *const *argv,
		  struct error *error)
{
	int ret = 0;

	for (int i = 0; !ret && i < argc; i++)
		ret = parse_option(options, groups, argc, argv, &i, error);
	if (!ret && (groups & OPTIONS_POOL))
		ret = pool_options_check(options, error);
	if (!ret && (groups & OPTIONS_GUEST))
		ret = guest_options_finish(options, error);
	if (!ret && options->vm.serial == SERIAL_STDIO && !(groups & OPTIONS_PROCESS))
		ret = fail(error, EINVAL,
			   "--serial stdio is for run; after launch, use 'buddyvm console'");
	return ret;
}
