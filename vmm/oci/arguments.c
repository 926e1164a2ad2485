#include "vmm/oci/arguments.h"

#include <fcntl.h>
#include <unistd.h>

#include "base/file.h"
#include "base/text.h"

#define DEFAULT_CONFIG "/etc/buddyvm/oci.conf"
#define DEFAULT_SOCKET "/run/buddyvm/monitor.sock"
#define MAX_CONFIG_BYTES (64 * KIB)
#define BLANKS " \t\r"

#define FIELD(name) .field = offsetof(struct arguments, name)

/* Options without help are accepted for the engines' sake, and have no effect. */
const struct option_spec oci_options[] = {
	{ "socket", "PATH", "the pool's monitor (" DEFAULT_SOCKET ")", FIELD(socket),
	  .is_setting = true },
	{ "kernel", "PATH", "the kernel that containers boot", FIELD(kernel), .is_setting = true },
	{ "append", "TEXT", "its command line", FIELD(append), .is_setting = true },
	{ "modules", "PATH", "its modules (found beside it)", FIELD(modules), .is_setting = true },
	{ "memory", "SIZE", "for one that boots without a limit (256M)", FIELD(memory),
	  .is_setting = true },
	{ "cpus", "N", "likewise (1)", FIELD(cpus), .is_setting = true },
	{ "from", "PATH", "a snapshot to clone, where it has the size asked for", FIELD(from),
	  .is_setting = true },
	{ "config", "PATH", "a file with the options above (" DEFAULT_CONFIG ")", FIELD(config) },
	{ "root", "PATH", "where containers are recorded (/run/buddyvm-oci)", FIELD(root) },
	{ "log", "PATH", "also append errors to this file", FIELD(log) },
	{ "log-format", "text|json", "their form there (text)", FIELD(log_format) },
	{ "bundle", "PATH", "the directory with config.json (.)", FIELD(bundle), "create run",
	  'b' },
	{ "pid-file", "PATH", "gets the ID of the host's process", FIELD(pid_file),
	  "create run exec" },
	{ "console-socket", "PATH", "gets the terminal's other end", FIELD(console_socket),
	  "create run exec" },
	{ "detach", NULL, "return once it has started", FIELD(detach), "run exec", 'd' },
	{ "process", "PATH", "the process as JSON, in place of COMMAND", FIELD(process), "exec",
	  'p' },
	{ "tty", NULL, "give it a terminal", FIELD(tty), "exec", 't' },
	{ "all", NULL, "to the first process's whole group", FIELD(all), "kill", 'a' },
	{ "force", NULL, "kill it first, if need be", FIELD(force), "delete", 'f' },
	{ "help", NULL, "print this", FIELD(help), NULL, 'h' },
	{ "version", NULL, "print the version", FIELD(version), NULL, 'v' },
	{ "debug", NULL, NULL, FIELD(ignored) },
	{ "systemd-cgroup", NULL, NULL, FIELD(ignored) },
	{ "cgroup-manager", "NAME", NULL, FIELD(ignored) },
	{ "log-level", "NAME", NULL, FIELD(ignored) },
	{ "rootless", "WHEN", NULL, FIELD(ignored) },
	{ "no-pivot", NULL, NULL, FIELD(ignored) },
	{ "no-new-keyring", NULL, NULL, FIELD(ignored) },
	{ 0 },
};

static const char **field_of(struct arguments *arguments, const struct option_spec *option)
{
	return (const char **)((char *)arguments + option->field);
}

static int unknown(const char *what, const struct suggestion *suggestion, struct error *error)
{
	if (suggestion->best)
		return fail(error, EINVAL, "'%.40s' is not %s; did you mean '%s'?",
			    suggestion->word, what, suggestion->best);
	return fail(error, EINVAL, "'%.40s' is not %s; see 'buddyvm oci --help'", suggestion->word,
		    what);
}

static int parse_option(struct arguments *arguments, struct option_parser *parser,
			struct error *error)
{
	option_begin(parser);

	const struct option_spec *option = option_find(oci_options, &parser->suggestion);
	const struct verb *verb = arguments->verb;

	if (!option)
		return unknown("a supported option", &parser->suggestion, error);
	if (option->verbs && !(verb && strstr(option->verbs, verb->name)))
		return fail(error, EINVAL, "--%s must follow one of these verbs: %s", option->name,
			    option->verbs);

	int ret = option_take_value(parser, option, error);

	if (!ret)
		*field_of(arguments, option) = parser->value;
	return ret;
}

static int set_verb(struct arguments *arguments, const char *name, struct error *error)
{
	struct suggestion suggestion = { .word = name };

	for (const struct verb *verb = oci_verbs; verb->name; verb++) {
		if (!strcmp(verb->name, name)) {
			arguments->verb = verb;
			return 0;
		}
		suggestion_offer(&suggestion, verb->name);
	}
	return unknown("a supported verb", &suggestion, error);
}

static int check(struct arguments *arguments, struct error *error)
{
	const char *format = arguments->log_format, *runtime = getenv("XDG_RUNTIME_DIR");
	const struct verb *verb = arguments->verb;

	if (!verb)
		return fail(error, EINVAL, "a verb is missing; 'buddyvm oci --help' lists them");
	if (!arguments->id || arguments->nr_words > verb->max_words)
		return fail(error, EINVAL, "usage: buddyvm oci %s [OPTION...] %s", verb->name,
			    verb->synopsis);
	if (format && strcmp(format, "text") != 0 && strcmp(format, "json") != 0)
		return fail(error, EINVAL, "--log-format: '%.40s' is neither text nor json",
			    format);
	/* A rootless engine is root in a user namespace, and still cannot write to /run. */
	if (!access("/run", W_OK) || !runtime || *runtime != '/')
		runtime = "/run";
	if (!arguments->root || !*arguments->root)
		arguments->root = arguments->default_root = path_join(runtime, "buddyvm-oci");
	return 0;
}

int arguments_parse(struct arguments *arguments, int argc, const char *const *argv,
		    struct error *error)
{
	struct option_parser parser = { .argc = argc, .argv = argv, .flags_take_bool = true };
	int ret = 0;

	for (; !ret && parser.index < argc; parser.index++) {
		const char *word = argv[parser.index];

		if (arguments->id && (*word != '-' || arguments->verb->max_words))
			break;
		if (*word == '-')
			ret = parse_option(arguments, &parser, error);
		else if (!arguments->verb)
			ret = set_verb(arguments, word, error);
		else
			arguments->id = word;
	}
	parser.index += parser.index < argc && !strcmp(argv[parser.index], "--");
	arguments->words = argv + parser.index;
	arguments->nr_words = argc - parser.index;
	return ret || arguments->help || arguments->version ? ret : check(arguments, error);
}

static int parse_setting(struct arguments *settings, char *line, struct error *error)
{
	line += strspn(line, BLANKS);
	for (char *end = line + strlen(line); end > line && strchr(BLANKS, end[-1]);)
		*--end = '\0';
	if (!*line || *line == '#')
		return 0;

	struct suggestion suggestion = { .word = strsep(&line, BLANKS) };
	const struct option_spec *option = option_find(oci_options, &suggestion);

	if (suggestion.best &&
	    !option_find(oci_options, &(struct suggestion){ .word = suggestion.best })->is_setting)
		suggestion.best = NULL;
	if (!option || !option->is_setting)
		return unknown("a setting", &suggestion, error);
	if (!line)
		return fail(error, EINVAL, "%s needs a value: %s", option->name, option->argument);
	line += strspn(line, BLANKS);
	/* An engine runs us in any directory. */
	if (!strcmp(option->argument, "PATH") && *line != '/')
		return fail(error, EINVAL, "%s must be an absolute path", option->name);
	*field_of(settings, option) = line;
	return 0;
}

static int read_settings(const char *path, char **text, struct arguments *settings,
			 struct error *error)
{
	char place[256];
	struct file file;
	int ret = file_open(&file, path, O_RDONLY, error);

	if (ret)
		return ret;

	char *rest = *text = zalloc(MAX_CONFIG_BYTES + 1);

	ret = file.size_bytes > MAX_CONFIG_BYTES ? -EFBIG
						 : read_at(file.fd, rest, file.size_bytes, 0);
	close(file.fd);
	if (ret)
		error_set(error, -ret, "cannot read %s", path);
	else if (strlen(rest) < file.size_bytes)
		ret = fail(error, EINVAL, "%s is not text in UTF-8; save it as that", path);
	if (!strncmp(rest, BYTE_ORDER_MARK, strlen(BYTE_ORDER_MARK)))
		rest += strlen(BYTE_ORDER_MARK);
	for (unsigned number = 1; !ret && rest; number++) {
		snprintf(place, sizeof(place), "%s:%u", path, number);
		ret = parse_setting(settings, strsep(&rest, "\n"), error);
		if (ret)
			error_prefix(error, place);
	}
	return ret;
}

int arguments_read_config(struct arguments *arguments, struct error *error)
{
	struct arguments settings = { .socket = DEFAULT_SOCKET };
	int ret = read_settings(arguments->config ?: DEFAULT_CONFIG, &arguments->config_text,
				&settings, error);

	if (ret && (ret != -ENOENT || arguments->config))
		return ret;
	*error->text = '\0';
	/* --kernel or --from on the command line overrides both in the file. */
	if (arguments->kernel || arguments->from)
		settings.kernel = settings.modules = settings.from = NULL;
	for (const struct option_spec *option = oci_options; option->name; option++)
		if (!*field_of(arguments, option))
			*field_of(arguments, option) = *field_of(&settings, option);
	return 0;
}

void arguments_clear(struct arguments *arguments)
{
	free(arguments->config_text);
	free(arguments->default_root);
}

void arguments_print_help(void)
{
	puts("Runs each container as a guest of a pool. Also installed as buddyvm-oci.\n\nUsage:");
	for (const struct verb *verb = oci_verbs; verb->name; verb++)
		printf("  buddyvm oci %-6s [OPTION...] %-15s %s\n", verb->name, verb->synopsis,
		       verb->help);
	option_print_help("OPTION", oci_options);
}
