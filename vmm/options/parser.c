#include "vmm/options/parser.h"

#define HELP_COLUMN 28

void option_begin(struct option_parser *parser)
{
	const char *word = parser->argv[parser->index], *equals = strchr(word, '=');

	word += strspn(word, "-");
	snprintf(parser->name, sizeof(parser->name), "%.*s",
		 (int)MIN(strcspn(word, "="), sizeof(parser->name)), word);
	parser->value = equals ? equals + 1 : NULL;
	parser->suggestion = (struct suggestion){ .word = parser->name };
}

const struct option_spec *option_find(const struct option_spec *table,
				      struct suggestion *suggestion)
{
	const char *name = suggestion->word;

	for (const struct option_spec *option = table; option->name; option++) {
		if (!strcmp(option->name, name) || (*name && !name[1] && *name == option->letter))
			return option;
		suggestion_offer(suggestion, option->name);
	}
	return NULL;
}

int option_take_value(struct option_parser *parser, const struct option_spec *option,
		      struct error *error)
{
	const char *value = parser->value;

	if (!option->argument) {
		if (value && !(parser->flags_take_bool &&
			       (!strcmp(value, "true") || !strcmp(value, "false"))))
			return fail(error, EINVAL, "--%s takes no value%s", option->name,
				    parser->flags_take_bool ? " but true or false" : "");
		parser->value = value && !strcmp(value, "false") ? NULL : "";
	} else if (!value) {
		if (parser->index + 1 == parser->argc)
			return fail(error, EINVAL, "--%s needs a value: %s", option->name,
				    option->argument);
		parser->value = parser->argv[++parser->index];
	}
	return 0;
}

void option_print_help(const char *title, const struct option_spec *table)
{
	printf("\n%s:\n", title);
	for (const struct option_spec *option = table; option->help; option++) {
		int used = printf("  --%s %s", option->name, option->argument ?: "");

		printf("%s%*s%s%s%s\n", used < HELP_COLUMN ? "" : "\n",
		       used < HELP_COLUMN ? HELP_COLUMN - used : HELP_COLUMN, "",
		       option->verbs ?: "", option->verbs ? ": " : "", option->help);
	}
}

void option_print_names(const struct option_spec *table)
{
	for (const struct option_spec *option = table; option->help; option++)
		printf("--%s\n", option->name);
}
