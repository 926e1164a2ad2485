/* `monitor`: one command, a script of them, or a console. */
#include <signal.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include "vmm/client/client.h"
#include "vmm/client/shell.h"

#define SCRIPT_LINE_BYTES 8192

/* Takes LF, CRLF and CR, and the UTF-16 that Windows writes, as far as commands need it: ASCII. */
static bool read_script_line(char line[SCRIPT_LINE_BYTES], int *previous)
{
	size_t size = 0;
	int byte;

	while ((byte = getchar()) != EOF) {
		if (byte == 0 || byte == 0xfe || byte == 0xff)
			continue;

		bool second_half = byte == '\n' && *previous == '\r';

		*previous = byte;
		if (second_half)
			continue;
		if (byte == '\n' || byte == '\r')
			break;
		if (size + 1 < SCRIPT_LINE_BYTES)
			line[size++] = (char)byte;
	}
	line[size] = '\0';
	return size || byte != EOF;
}

/* Goes on after a command has failed, as a shell does. */
static int run_script(struct remote *remote)
{
	char line[SCRIPT_LINE_BYTES];
	int previous = EOF, ret = 0, failure = 0;
	struct error error;

	for (unsigned number = 1;
	     ret != -EPIPE && ret != -ESHUTDOWN && read_script_line(line, &previous); number++) {
		ret = remote_execute(remote, line, &error);
		if (ret && ret != -ESHUTDOWN) {
			fprintf(stderr, "buddyvm: line %u: %s\n", number, error.text);
			failure = ret;
		}
	}
	return failure;
}

/* In a script Ctrl-C just ends us, and the closed socket interrupts the command. */
static void catch_interrupts(struct remote *remote)
{
	sigset_t interrupt;

	sigemptyset(&interrupt);
	sigaddset(&interrupt, SIGINT);
	sigprocmask(SIG_BLOCK, &interrupt, NULL);
	remote->interrupt_fd = signalfd(-1, &interrupt, SFD_CLOEXEC);
}

static int use_monitor(struct remote *remote, const char *line, struct error *error)
{
	struct shell shell = { .end_fd = -1 };

	if (!*line && !isatty(STDIN_FILENO))
		return run_script(remote);
	catch_interrupts(remote);
	if (*line) {
		int ret = remote_execute(remote, line, error);

		return ret == -ESHUTDOWN ? 0 : ret;
	}
	shell_run(&shell, remote);
	shell_clear(&shell);
	return 0;
}

int cli_monitor(int argc, const char *const *argv, struct error *error)
{
	int ret = -EUSAGE;
	const char *path = NULL, *unknown = NULL;
	bool as_json = false;
	struct remote remote;
	char *line;
	size_t size;
	FILE *words = must(open_memstream(&line, &size));

	for (int i = 0; i < argc; i++) {
		if (!strcmp(argv[i], "--json"))
			as_json = true;
		else if (argv[i][0] == '-' && !ftell(words))
			unknown = argv[i];
		else if (!path)
			path = argv[i];
		else
			fprintf(words, "%s ", argv[i]);
	}
	fclose(words);
	if (unknown) {
		error_set(error, 0, "unknown option %.40s; did you mean --json?", unknown);
	} else if (!path) {
		error_set(error, 0,
			  "the socket is missing: buddyvm monitor SOCKET [--json] [COMMAND...]");
	} else if (!(ret = remote_connect(&remote, path, error))) {
		remote.as_json = as_json;
		ret = use_monitor(&remote, line, error);
		remote_close(&remote);
	}
	free(line);
	return ret;
}
