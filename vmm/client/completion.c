/* What Tab offers, from the table of commands. The words are the keys of a JSON object. */
#include <strings.h>

#include "vmm/client/shell.h"

static void offer(json_t *words, const char *word, size_t length)
{
	json_object_setn_new(words, word, length, json_null());
}

static void offer_guests(json_t *words, struct remote *remote)
{
	struct error error;
	json_t *guests;

	remote_call(remote, "query-guests", NULL, &guests, &error);
	for_each_item(guest, guests)
		offer(words, get_text(guest, "name"), strlen(get_text(guest, "name")));
	json_decref(guests);
}

static void offer_values(json_t *words, struct remote *remote, const struct command *command,
			 const struct param *param)
{
	const char *name, *help;
	unsigned bits;

	if (param->type == PARAM_GUEST)
		offer_guests(words, remote);
	for (name = param->choices; name && *name; name += strspn(name, "|")) {
		offer(words, name, strcspn(name, "|"));
		name += strcspn(name, "|");
	}
	if (!strcmp(param->name, "flags"))
		for (unsigned i = 0; (name = buddy_flag_at(i, &bits)); i++)
			offer(words, name, strlen(name));
	if (!strcmp(command->qmp, "set") && !strcmp(param->name, "name"))
		for (unsigned i = 0; (name = tunable_at(i, &help)); i++)
			offer(words, name, strlen(name));
}

/* Copies a line without its leading and repeated blanks. Returns how many words a blank ends. */
static unsigned normalise(const char *line, char *typed, size_t size)
{
	unsigned count = 0;
	size_t used = 0;

	for (; *line && used + 1 < size; line++) {
		if (*line == ' ' && (!used || typed[used - 1] == ' '))
			continue;
		count += *line == ' ';
		typed[used++] = *line;
	}
	typed[used] = '\0';
	return count;
}

json_t *complete_words(struct remote *remote, const char *line)
{
	json_t *words = json_object();
	char buffer[256];
	unsigned nr_typed = normalise(line, buffer, sizeof(buffer));
	bool after_help = !strncasecmp(buffer, "help ", strlen("help "));
	const char *typed = buffer + (after_help ? strlen("help ") : 0);

	for_each_command(command) {
		size_t length = command->words ? strlen(command->words) : 0, known = strlen(typed);

		if (length > known && !strncasecmp(command->words, typed, known))
			offer(words, command->words + known, strcspn(command->words + known, " "));
		if (after_help || !length || strncasecmp(command->words, typed, length) != 0 ||
		    typed[length] != ' ')
			continue;

		unsigned position = nr_typed - (strchr(command->words, ' ') ? 2 : 1);

		if (position < MAX_PARAMS && command->params[position].name)
			offer_values(words, remote, command, &command->params[position]);
	}
	return words;
}
