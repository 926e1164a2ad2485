#include "vmm/options/options.h"

#include <strings.h>

#include "vmm/snapshot/snapshot.h"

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
	{ "monitor", "SOCKET", "where the monitor listens", .parse = set_monitor },
	{ "no-seccomp", NULL, "run without system-call filters, for debuggers and sanitizers",
	  .parse = set_no_seccomp },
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
	vm_config_init(&options->vm);
	options->tap_fd = -1;
	pool_config_init(&options->pool);
	options->pool.zones.dma_end = 16 * MIB / PAGE_BYTES;
	options->pool.zones.dma32_end = 4 * GIB / PAGE_BYTES;
	options->vm.memory.shares = GUEST_DEFAULT_SHARES;
	options->vm.memory.highest_zone = BUDDY_ZONE_MOVABLE;
	return options;
}

void options_destroy(struct options *options)
{
	snapshot_destroy(options->vm.snapshot);
	vm_config_clear(&options->vm);
	close_fd(options->tap_fd);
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
static int find_option(struct option_parser *parser, unsigned groups,
		       const struct option_spec **found, struct error *error)
{
	struct suggestion unwanted = parser->suggestion;

	for (unsigned group = OPTIONS_POOL; group <= OPTIONS_JOB; group <<= 1) {
		*found = option_find(options_of(group),
				     groups & group ? &parser->suggestion : &unwanted);
		if (*found)
			return groups & group ? (int)group
					      : fail(error, EINVAL, "--%s belongs to %s",
						     parser->name, owner_of(group));
	}
	if (parser->suggestion.best)
		return fail(error, EINVAL, "unknown option --%s; did you mean --%s?", parser->name,
			    parser->suggestion.best);
	return fail(error, EINVAL, "unknown option --%s; see --help", parser->name);
}

static int parse_option(struct options *options, unsigned groups, struct option_parser *parser,
			struct error *error)
{
	const char *word = parser->argv[parser->index];
	const struct option_spec *option;

	if (*word != '-' || strspn(word, "-") > 2)
		return fail(error, EINVAL,
			    "unexpected argument '%.60s'; options start with --%s, see --help",
			    word, groups & OPTIONS_JOB ? " and a command follows a lone --" : "");
	option_begin(parser);

	int first = parser->index, group = find_option(parser, groups, &option, error);
	int ret = group < 0 ? group : option_take_value(parser, option, error);

	if (ret)
		return ret;
	while (group == OPTIONS_GUEST && first <= parser->index)
		options->guest_words[options->nr_guest_words++] = parser->argv[first++];
	options->has_pool_option |= group == OPTIONS_POOL;
	if (group == OPTIONS_JOB)
		options->job_option = option->name;
	ret = option->parse(options, parser->value, error);
	snprintf(parser->name, sizeof(parser->name), "--%s", option->name);
	if (ret)
		error_prefix(error, parser->name);
	return ret;
}

int options_parse(struct options *options, unsigned groups, int argc, const char *const *argv,
		  struct error *error)
{
	struct option_parser parser = { .argc = argc, .argv = argv };
	int ret = 0;

	options->guest_words = zalloc((argc + 1) * sizeof(*argv));
	for (; !ret && parser.index < argc && !options->job.command; parser.index++) {
		if ((groups & OPTIONS_JOB) && !strcmp(argv[parser.index], "--")) {
			options->job.command = argv + parser.index + 1;
			options->job.nr_words = argc - parser.index - 1;
		} else {
			ret = parse_option(options, groups, &parser, error);
		}
	}
	if (!ret && (groups & OPTIONS_JOB))
		ret = job_options_check(options, error);
	if (!ret && (groups & OPTIONS_POOL))
		ret = pool_options_check(options, error);
	if (!ret && (groups & OPTIONS_GUEST))
		ret = guest_options_finish(options, groups, error);
	if (!ret && options->vm.serial == SERIAL_STDIO && !(groups & OPTIONS_PROCESS) &&
	    !options->job.command)
		ret = fail(error, EINVAL,
			   "--serial stdio is for run; after launch, use 'buddyvm console'");
	return ret ? -EUSAGE : 0;
}
