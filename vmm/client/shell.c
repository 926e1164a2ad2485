#include "vmm/client/shell.h"

#include <poll.h>
#include <unistd.h>

#define HISTORY_LINES 1000
#define LIST_COLUMNS 78

static struct shell *shell_of(EditLine *editor)
{
	struct shell *shell;

	el_get(editor, EL_CLIENTDATA, &shell);
	return shell;
}

static const char *prompt(EditLine *editor)
{
	(void)editor;
	return "(buddyvm) ";
}

/* Returns false if the pool has gone. */
static bool discard_event(struct remote *remote)
{
	json_t *event = remote_read(remote);

	if (!event)
		return false;
	json_decref(event);
	return true;
}

/* Returns false if there will be none for this line. */
static bool next_key(struct shell *shell, uint8_t *key)
{
	struct remote *remote = shell->remote;
	struct pollfd fds[] = { { STDIN_FILENO, POLLIN, 0 },
				{ remote->interrupt_fd, POLLIN, 0 },
				{ remote->fd, POLLIN, 0 },
				{ shell->end_fd, 0, 0 } };

	while (!fds[0].revents) {
		poll(fds, ARRAY_SIZE(fds), -1);
		shell->line_cancelled = fds[1].revents;
		if (shell->line_cancelled)
			remote_clear_interrupt(remote);
		shell->pool_gone = fds[3].revents || (fds[2].revents && !discard_event(remote));
		if (shell->line_cancelled || shell->pool_gone)
			return false;
	}
	return read(STDIN_FILENO, key, 1) == 1;
}

/* Commands and names are ASCII, so there is no need to decode. */
static int read_character(EditLine *editor, wchar_t *character)
{
	struct shell *shell = shell_of(editor);
	uint8_t key;

	if (!next_key(shell, &key))
		return -1;
	if (shell->shares_terminal && key == ESCAPE_KEY) {
		if (!next_key(shell, &key))
			return -1;
		if (key == 'c' || key == 'x') {
			shell->escape = key == 'c' ? ESCAPE_SWITCH : ESCAPE_QUIT;
			return -1;
		}
	}
	*character = key < 0x80 ? key : '?';
	return 1;
}

static void list_matches(json_t *matches)
{
	size_t column = LIST_COLUMNS;

	for_each_item(match, matches) {
		if (column + json_string_length(match) >= LIST_COLUMNS) {
			putchar('\n');
			column = 0;
		}
		column += printf("%s  ", json_string_value(match));
	}
	putchar('\n');
}

/* The words that start with the typed bytes, and in common the longest start that they share. */
static json_t *find_matches(json_t *words, const char *start, size_t typed, char *common,
			    size_t size)
{
	json_t *matches = json_array(), *unused;
	const char *word;

	json_object_foreach(words, word, unused) {
		size_t same = 0;

		if (strncmp(word, start, typed) != 0)
			continue;
		if (!json_array_size(matches))
			snprintf(common, size, "%s", word);
		while (common[same] && common[same] == word[same])
			same++;
		common[same] = '\0';
		json_array_append_new(matches, json_string(word));
	}
	return matches;
}

static unsigned char complete(EditLine *editor, int key)
{
	const LineInfo *line = el_line(editor);
	const char *start = line->cursor;

	(void)key;
	while (start > line->buffer && start[-1] != ' ' && start[-1] != ',')
		start--;

	size_t typed = line->cursor - start;
	char *before = must(strndup(line->buffer, start - line->buffer)), common[64] = "";
	json_t *words = complete_words(shell_of(editor)->remote, before);
	json_t *matches = find_matches(words, start, typed, common, sizeof(common));
	size_t count = json_array_size(matches);
	bool grows = strlen(common) > typed;

	if (grows)
		el_insertstr(editor, common + typed);
	if (count == 1)
		el_insertstr(editor, " ");
	else if (count && !grows)
		list_matches(matches);
	json_decref(matches);
	json_decref(words);
	free(before);
	if (!count)
		return CC_ERROR;
	return count == 1 || grows ? CC_REFRESH : CC_REDISPLAY;
}

static EditLine *create_editor(struct shell *shell)
{
	EditLine *editor = must(el_init("buddyvm", stdin, stdout, stderr));
	HistEvent event;

	shell->history = must(history_init());
	history(shell->history, &event, H_SETSIZE, HISTORY_LINES);
	history(shell->history, &event, H_SETUNIQUE, 1);
	puts(shell->shares_terminal
		     ? "The monitor: 'help' lists its commands; Ctrl-A c goes back to the guest."
		     : "'help' lists the commands; Tab completes; Ctrl-D leaves the pool running.");
	el_set(editor, EL_CLIENTDATA, shell);
	el_set(editor, EL_SIGNAL, !shell->shares_terminal);
	el_set(editor, EL_EDITOR, "emacs");
	el_set(editor, EL_PROMPT, prompt);
	el_set(editor, EL_HIST, history, shell->history);
	el_set(editor, EL_GETCFN, read_character);
	el_set(editor, EL_ADDFN, "complete", "Complete the word", complete);
	el_set(editor, EL_BIND, "^I", "complete", NULL);
	el_set(editor, EL_BIND, "^W", "ed-delete-prev-word", NULL);
	el_set(editor, EL_BIND, "^R", "em-inc-search-prev", NULL);
	el_set(editor, EL_BIND, "\\e[3~", "ed-delete-next-char", NULL);
	return editor;
}

/* Returns false if that was the last line. */
static bool run_line(struct shell *shell, const char *line)
{
	struct error error;
	HistEvent event;

	if (line[strspn(line, " \t\n")])
		history(shell->history, &event, H_ENTER, line);

	int ret = remote_execute(shell->remote, line, &error);

	if (ret && ret != -ESHUTDOWN)
		fprintf(stderr, "Error: %s\n", error.text);
	return ret != -ESHUTDOWN && ret != -EPIPE;
}

enum escape shell_run(struct shell *shell, struct remote *remote)
{
	bool go_on = true;
	int length;

	if (!shell->editor)
		shell->editor = create_editor(shell);
	shell->remote = remote;
	shell->escape = ESCAPE_NONE;
	while (go_on) {
		/* Before the prompt, or the first keys would get the terminal's own editing. */
		el_set(shell->editor, EL_PREP_TERM, 1);
		const char *line = el_gets(shell->editor, &length);

		if (line && length > 0) {
			go_on = run_line(shell, line);
		} else {
			puts(shell->pool_gone && !shell->shares_terminal ? "\nThe pool has ended."
									 : "");
			go_on = shell->line_cancelled && !shell->pool_gone;
		}
	}
	fflush(stdout);
	return shell->escape;
}

void shell_clear(struct shell *shell)
{
	if (!shell->editor)
		return;
	el_end(shell->editor);
	history_end(shell->history);
}
