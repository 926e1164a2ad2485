/* The one parser of options, and the help and completion that follow from the same tables. */
#ifndef VMM_OPTIONS_PARSER_H
#define VMM_OPTIONS_PARSER_H

#include "base/text.h"

struct options;

/* A table of these ends with one that has no name. Those without help come last, and are hidden. */
struct option_spec {
	const char *name, *argument, *help; /* argument is NULL for a flag */
	int (*parse)(struct options *options, const char *value, struct error *error);
	/* For the container runtime, whose options are only stored: */
	size_t field;      /* the offset of where the value goes */
	const char *verbs; /* that take it; NULL for any */
	char letter;
	bool is_setting; /* the configuration file may have it */
};

struct option_parser {
	int argc;
	const char *const *argv;
	int index;            /* of the word at hand */
	bool flags_take_bool; /* as in --detach=false */

	/* Of that word, which is -NAME, --NAME or --NAME=VALUE: */
	char name[64];
	const char *value;
	struct suggestion suggestion;
};

/* Takes the word at hand apart. */
void option_begin(struct option_parser *parser);
/* NULL if the table has no option of that name or letter. Its names are offered as suggestions. */
const struct option_spec *option_find(const struct option_spec *table,
				      struct suggestion *suggestion);
/* Steps past the value, if that is a word of its own. A flag's is "", or NULL after "=false". */
int option_take_value(struct option_parser *parser, const struct option_spec *option,
		      struct error *error);

void option_print_help(const char *title, const struct option_spec *table);
void option_print_names(const struct option_spec *table);

#endif
