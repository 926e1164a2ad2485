/* The protocol's own commands, help, and quitting. */
#include <strings.h>

#include "vmm/monitor/monitor.h"
#include "vmm/version.h"

#define USAGE_COLUMN 30
#define TEXT_COLUMNS 80

/* Clients choose what to send by QEMU's version, so this is the one whose replies ours match. */
json_t *gather_version(void)
{
	return json_pack("{s:{s:i, s:i, s:i}, s:s}", "qemu", "micro", 0, "minor", 2, "major", 7,
			 "package", "buddyvm " BUDDYVM_VERSION);
}

static int run_capabilities(struct call *call)
{
	for_each_item(name, json_object_get(call->args, "enable"))
		return fail(&call->error, EINVAL, "the capability '%.40s' is not offered",
			    json_string_value(name));
	call->session->negotiated = true;
	return 0;
}

static int run_version(struct call *call)
{
	call->result = gather_version();
	return 0;
}

static void print_version(FILE *out, json_t *version)
{
	fprintf(out, "%s\n", get_text(version, "package"));
}

static int run_commands(struct call *call)
{
	call->result = json_array();
	for_each_command(command)
		json_array_append_new(call->result, json_pack("{s:s}", "name", command->qmp));
	return 0;
}

static int run_watch_progress(struct call *call)
{
	call->session->wants_progress = true;
	return 0;
}

static json_t *json_text_with_crlf(const char *text)
{
	char *converted = zalloc(2 * strlen(text) + 1);

	for (char *to = converted; *text; text++) {
		if (*text == '\n')
			*to++ = '\r';
		*to++ = *text;
	}

	json_t *string = json_text(converted);

	free(converted);
	return string;
}

/* As in QEMU, it succeeds whatever the line does, and lines end with CRLF. */
static int run_human(struct call *call)
{
	struct call inner = { .session = call->session };
	int ret = command_parse(get_text(call->args, "command-line"), &inner.command, &inner.args,
				&inner.error);
	char *text;
	size_t size;
	FILE *out = must(open_memstream(&text, &size));

	if (!ret && inner.command)
		ret = command_run(&inner);
	if (inner.command && inner.command->print && (!ret || inner.result))
		inner.command->print(out, inner.result);
	if (ret)
		fprintf(out, "Error: %s\n", inner.error.text);
	fclose(out);
	call->result = json_text_with_crlf(text);
	free(text);
	json_decref(inner.args);
	json_decref(inner.result);
	return 0;
}

static void list_tunables(json_t *lines)
{
	const char *name, *help;

	for (unsigned i = 0; (name = tunable_at(i, &help)); i++)
		json_array_append_new(lines, json_sprintf("%-28s %s", name, help));
}

static void list_flags(json_t *lines)
{
	char line[2 * TEXT_COLUMNS] = "flags:";
	const char *name;
	unsigned bits;

	for (unsigned i = 0; (name = buddy_flag_at(i, &bits)); i++) {
		if (strlen(line) + strlen(name) > TEXT_COLUMNS - 4) {
			json_array_append_new(lines, json_string(line));
			snprintf(line, sizeof(line), "      ");
		}
		snprintf(line + strlen(line), sizeof(line) - strlen(line), " %s", name);
	}
	json_array_append_new(lines, json_string(line));
}

static json_t *describe_command(const struct command *command, bool in_detail)
{
	json_t *details = json_array();

	if (in_detail && !strcmp(command->qmp, "set"))
		list_tunables(details);
	if (in_detail && !strcmp(command->qmp, "alloc"))
		list_flags(details);
	return json_pack("{s:s, s:s, s:s, s:o}", "usage", command_usage(command).text, "help",
			 command->help, "qmp", command->qmp, "details", details);
}

/* "info" stands for all the reports, and a report's name alone for that report. */
static bool is_about(const struct command *command, const char *topic)
{
	const char *second = strchr(command->words, ' ');

	return !*topic || !strcasecmp(command->words, topic) ||
	       (second && (!strcasecmp(topic, "info") || !strcasecmp(topic, second + 1)));
}

static int run_help(struct call *call)
{
	struct suggestion suggestion = { .word = get_text(call->args, "command") };
	json_t *list = json_array();

	for_each_command(command) {
		if (!command->words)
			continue;
		suggestion_offer(&suggestion, command->words);
		if (is_about(command, suggestion.word))
			json_array_append_new(list, describe_command(command, *suggestion.word));
	}
	if (json_array_size(list)) {
		call->result = list;
		return 0;
	}
	json_decref(list);
	return fail(&call->error, ENOENT, "unknown command '%.40s'; try 'help%s%s'",
		    suggestion.word, suggestion.best ? " " : "",
		    suggestion.best ? suggestion.best : "");
}

static void print_help(FILE *out, json_t *list)
{
	for_each_item(entry, list) {
		const char *usage = get_text(entry, "usage");

		if (strlen(usage) < USAGE_COLUMN)
			fprintf(out, "%-*s%s\n", USAGE_COLUMN, usage, get_text(entry, "help"));
		else
			fprintf(out, "%s\n%*s%s\n", usage, USAGE_COLUMN, "",
				get_text(entry, "help"));
		for_each_item(line, json_object_get(entry, "details"))
			fprintf(out, "  %s\n", json_is_string(line) ? json_string_value(line) : "");
	}
}

static int run_quit(struct call *call)
{
	monitor_close(call->session->monitor, END_QUIT);
	call->session->quit = true;
	return 0;
}

const struct command session_commands[] = {
	{
		.words = "info version",
		.qmp = "query-version",
		.help = "the version of the pool's program",
		.run = run_version,
		.print = print_version,
	},
	{
		.words = "help",
		.qmp = "help",
		.help = "list the commands, or explain one",
		.params = { { "command", "COMMAND", PARAM_REST, .optional = true } },
		.run = run_help,
		.print = print_help,
	},
	{
		.words = "quit",
		.qmp = "quit",
		.help = "end every guest, and the pool",
		.run = run_quit,
	},
	{
		.qmp = "qmp_capabilities",
		.params = { { "enable", .type = PARAM_LIST, .optional = true } },
		.run = run_capabilities,
	},
	{
		.qmp = "query-commands",
		.run = run_commands,
	},
	{
		.qmp = "watch-progress",
		.run = run_watch_progress,
	},
	{
		.qmp = "human-monitor-command",
		.params = { { "command-line", .type = PARAM_WORD },
			    { "cpu-index", .type = PARAM_NUMBER, .optional = true } },
		.run = run_human,
	},
	{ 0 },
};
