/* `buddyvm oci`. */
#include <fcntl.h>
#include <signal.h>
#include <time.h>

#include "vmm/client/status.h"
#include "vmm/monitor/command.h"
#include "vmm/oci/arguments.h"
#include "vmm/version.h"

/* Engines read the message that they show from the log file. */
static void log_error(const struct arguments *arguments, const char *message)
{
	int fd = open(arguments->log, O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0600);
	char now[32];

	strftime(now, sizeof(now), "%FT%TZ", gmtime(&(time_t){ time(NULL) }));

	json_t *entry = json_pack("{s:s, s:o, s:s}", "level", "error", "msg", json_text(message),
				  "time", now);
	char *line = must(json_dumps(entry, 0));

	if (arguments->log_format && !strcmp(arguments->log_format, "json"))
		dprintf(fd, "%s\n", line);
	else
		dprintf(fd, "%s %s\n", now, message);
	free(line);
	json_decref(entry);
	close_fd(fd);
}

static int run_verb(struct arguments *arguments, struct error *error)
{
	const struct verb *verb = arguments->verb;
	struct container container = { .lock = -1 };
	int ret = verb->creates ? 0
				: container_open(&container, arguments->root, arguments->id, error);

	/* If SIGCHLD were ignored, a hook's status would be lost. */
	signal(SIGCHLD, SIG_DFL);
	if (!ret)
		ret = verb->run(arguments, &container, error);
	else if (ret == -ENOENT && arguments->force)
		ret = 0;
	container_close(&container);
	return ret;
}

int oci_main(int argc, const char *const *argv, struct error *error)
{
	struct arguments arguments = { 0 };
	int ret = 0;

	if (arguments_parse(&arguments, argc, argv, error))
		ret = -EUSAGE;
	else if (arguments.help)
		arguments_print_help();
	else if (arguments.version)
		puts("buddyvm-oci version " BUDDYVM_VERSION "\nspec: " SPEC_VERSION);
	else
		ret = run_verb(&arguments, error);
	if (ret && *error->text && arguments.log)
		log_error(&arguments, error->text);
	arguments_clear(&arguments);
	return exit_status(ret, arguments.verb && arguments.verb->has_status);
}
