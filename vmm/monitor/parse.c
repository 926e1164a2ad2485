/* From a line that a person typed to a command and its arguments. */
#include <ctype.h>
#include <strings.h>

#include "vmm/monitor/command.h"

#define MAX_LINE_BYTES 4096
#define MAX_WORDS 64
#define NO_BREAK_SPACE "\xc2\xa0"

struct line {
	const char *typed;
	char text[MAX_LINE_BYTES];
	const char *words[MAX_WORDS];
	unsigned count;
};

static void blank_out(char *text, const char *sequence)
{
	while ((text = strstr(text, sequence)))
		memset(text, ' ', strlen(sequence));
}

static int split(const char *text, struct line *line, struct error *error)
{
	char *position;

	if (snprintf(line->text, sizeof(line->text), "%s", text) >= MAX_LINE_BYTES)
		return fail(error, E2BIG, "the line is too long: the limit is %d bytes",
			    MAX_LINE_BYTES - 1);
	blank_out(line->text, BYTE_ORDER_MARK);
	blank_out(line->text, NO_BREAK_SPACE);
	line->typed = text;
	line->count = 0;
	for (char *word = strtok_r(line->text, " \t\r\n", &position); word && *word != '#';
	     word = strtok_r(NULL, " \t\r\n", &position)) {
		if (line->count == MAX_WORDS)
			return fail(error, E2BIG, "the line has more than %d words", MAX_WORDS);
		line->words[line->count++] = word;
	}
	return 0;
}

static void remove_words(struct line *line, unsigned first, unsigned count)
{
	line->count -= count;
	memmove(&line->words[first], &line->words[first + count],
		(line->count - first) * sizeof(char *));
}

/* QEMU's abbreviations. */
static const char *expand_alias(const char *word)
{
	static const char *const aliases[][2] = { { "q", "quit" },
						  { "c", "cont" },
						  { "?", "help" } };

	for (size_t i = 0; i < ARRAY_SIZE(aliases); i++)
		if (!strcasecmp(word, aliases[i][0]))
			return aliases[i][1];
	return word;
}

/* A command has one word or two, so either of these may be what was mistyped. */
static int explain_unknown(const char *one, const char *two, struct error *error)
{
	struct suggestion for_one = { .word = one }, for_two = { .word = two };
	struct suggestion for_report = { .word = one }; /* typed without "info" */
	bool is_info = !strcasecmp(one, "info");

	for_each_command(command) {
		if (!command->words)
			continue;

		const char *blank = strchr(command->words, ' ');

		suggestion_offer(blank ? &for_two : &for_one, command->words);
		if (blank)
			suggestion_offer(&for_report, blank + 1);
	}
	if (for_two.best || (for_one.best && !is_info))
		return fail(error, EINVAL, "unknown command '%s'; did you mean '%s'?",
			    for_two.best ? two : one, for_two.best ? for_two.best : for_one.best);
	if (for_report.best && !is_info)
		return fail(error, EINVAL, "unknown command '%s'; did you mean 'info %s'?", one,
			    for_report.best);
	return fail(error, EINVAL, "unknown command '%s'; 'help' lists the commands",
		    is_info ? two : one);
}

/* Takes the command's words off the line. */
static int find_command(struct line *line, const struct command **found, struct error *error)
{
	char one[64], two[128];

	snprintf(one, sizeof(one), "%.60s", expand_alias(line->words[0]));
	snprintf(two, sizeof(two), "%s %.60s", one, line->count > 1 ? line->words[1] : "");
	for_each_command(command) {
		if (!command->words)
			continue;

		bool has_two = strchr(command->words, ' ');

		if (!strcasecmp(command->words, has_two ? two : one)) {
			remove_words(line, 0, has_two ? 2 : 1);
			*found = command;
			return 0;
		}
	}
	if (!strcasecmp(one, "info") && line->count == 1)
		return fail(error, EINVAL,
			    "info needs the name of a report; 'help info' lists them");
	return explain_unknown(one, two, error);
}

static int store(const struct param *param, const char *word, json_t *args, struct error *error)
{
	uint64_t number;
	int ret;

	if (param_has_choice(param, word)) {
		char lower[32] = "";

		for (size_t i = 0; word[i]; i++)
			lower[i] = (char)tolower((unsigned char)word[i]);
		return json_object_set_new(args, param->name, json_string(lower));
	}
	if (param->type == PARAM_SIZE)
		ret = parse_size(word, &number, error);
	else if (param->type == PARAM_NUMBER)
		ret = parse_number(word, 0, param->max ? param->max : INT64_MAX, &number, error);
	else if (param->choices)
		return fail(error, EINVAL, "'%.40s' is not one of %s", word, param->choices);
	else
		return json_object_set_new(args, param->name, json_text(word));
	if (!ret)
		set_number(args, param->name, number);
	return ret;
}

static int take_keywords(const struct command *command, struct line *line, json_t *args,
			 struct error *error)
{
	for_each_param(param, command) {
		size_t length = strlen(param->name);

		for (unsigned i = 0; param->keyword && i < line->count; i++) {
			if (strncasecmp(line->words[i], param->name, length) != 0 ||
			    line->words[i][length] != '=')
				continue;
			if (store(param, line->words[i] + length + 1, args, error))
				return -EINVAL;
			remove_words(line, i--, 1);
		}
	}
	return 0;
}

/* Whether a word is a unit that was typed apart from its number, as in "512 MiB". */
static bool is_unit(const char *word)
{
	struct error unused;
	char size[16];
	uint64_t bytes;

	snprintf(size, sizeof(size), "1%.8s", word);
	return isalpha((unsigned char)*word) && !parse_size(size, &bytes, &unused);
}

/* Joins words from first on into a buffer of MAX_LINE_BYTES. */
static const char *join(const struct line *line, unsigned first, unsigned count, char *buffer)
{
	size_t used = 0;

	for (unsigned i = first; i < first + count; i++)
		used += snprintf(buffer + used, MAX_LINE_BYTES - used, "%s%s", used ? " " : "",
				 line->words[i]);
	return buffer;
}

/*
 * Names may look like numbers, so this goes by how many values there are. Where an optional one
 * leaves that open, as in "xp 0x1000 16", a first word in hexadecimal is not a name.
 */
static bool omits_guest(const struct command *command, const struct line *line)
{
	unsigned required = 0, possible = 0, count = line->count;

	for_each_param(param, command) {
		required += !param->optional;
		possible++;
		if (param->type == PARAM_SIZE && count > 1 && is_unit(line->words[count - 1]))
			count--;
	}
	return count < required || (count < possible && !strncasecmp(line->words[0], "0x", 2));
}

/* The words from `first` on as they were typed, relative to our directory. */
static int store_path(const struct param *param, const struct line *line, unsigned first,
		      json_t *args, struct error *error)
{
	const char *start = line->words[first], *last = line->words[line->count - 1];
	char *typed =
		must(strndup(line->typed + (start - line->text), last + strlen(last) - start));
	char *directory = *typed == '/' ? NULL : getcwd(NULL, 0);
	char *path = directory ? path_join(directory, typed) : NULL;
	int ret = 0;

	if ((*typed != '/' && !path) ||
	    json_object_set_new(args, param->name, json_string(path ? path : typed)))
		ret = fail(error, EINVAL,
			   "the path is not UTF-8, or the current directory is gone");
	free(typed);
	free(directory);
	free(path);
	return ret;
}

static int take_positional(const struct command *command, const struct line *line, json_t *args,
			   struct error *error)
{
	char buffer[MAX_LINE_BYTES];
	unsigned next = 0;

	for_each_param(param, command) {
		unsigned count = param->type == PARAM_REST ? line->count - next : 1;

		if (param->keyword || (param->type == PARAM_GUEST && omits_guest(command, line)) ||
		    (param->optional && next == line->count))
			continue;
		if (next == line->count)
			return fail(error, EINVAL, "%s is missing", param->label);
		if (param->type == PARAM_PATH)
			return store_path(param, line, next, args, error);
		if (param->type == PARAM_SIZE && next + 1 < line->count &&
		    is_unit(line->words[next + 1]))
			count = 2;
		if (store(param, join(line, next, count, buffer), args, error))
			return -EINVAL;
		next += count;
	}
	if (next < line->count)
		return fail(error, EINVAL, "'%.40s' is one word too many", line->words[next]);
	return 0;
}

struct short_text command_usage(const struct command *command)
{
	struct short_text usage;
	size_t used = snprintf(usage.text, sizeof(usage.text), "%s", command->words);

	for_each_param(param, command)
		used += snprintf(usage.text + used, sizeof(usage.text) - used, " %s%s%s%s%s",
				 param->optional ? "[" : "", param->keyword ? param->name : "",
				 param->keyword ? "=" : "", param->label,
				 param->optional ? "]" : "");
	return usage;
}

int command_parse(const char *text, const struct command **command, json_t **args,
		  struct error *error)
{
	struct line line;
	int ret = split(text, &line, error);

	*command = NULL;
	*args = NULL;
	if (ret || !line.count || (ret = find_command(&line, command, error)))
		return ret;
	*args = json_object();
	ret = take_keywords(*command, &line, *args, error);
	if (!ret)
		ret = take_positional(*command, &line, *args, error);
	if (!ret)
		return 0;

	struct error cause = *error;

	json_decref(*args);
	*args = NULL;
	return fail(error, EINVAL, "%s; usage: %s", cause.text, command_usage(*command).text);
}
