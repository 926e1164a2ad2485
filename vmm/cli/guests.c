/* `run`, `launch` and `exec`. */
#include "vmm/cli/cli.h"
#include "vmm/job/launch.h"

static int parse(struct options *options, unsigned groups, int argc, const char *const *argv,
		 struct error *error)
{
	int ret = options_parse(options, groups | OPTIONS_GUEST | OPTIONS_JOB, argc, argv, error);

	return ret ? ret : options_open_snapshot(options, error);
}

int cli_run(int argc, const char *const *argv, struct error *error)
{
	struct options *options = options_create(NULL);
	int ret = parse(options, OPTIONS_POOL | OPTIONS_PROCESS, argc, argv, error);

	if (!ret && options->job.command)
		ret = job_launch(options, (struct job_target){ .serve = serve_for_parent }, error);
	else if (!ret)
		ret = serve_one_guest(options, error);
	options_destroy(options);
	return ret;
}

int cli_launch(int argc, const char *const *argv, struct error *error)
{
	if (argv[0][0] == '-')
		return fail(error, EUSAGE, "the socket comes first: buddyvm launch SOCKET GUEST");

	struct options *options = options_create(NULL);
	int ret = parse(options, 0, argc - 1, argv + 1, error);

	if (!ret)
		ret = job_launch(options, (struct job_target){ .socket = argv[0] }, error);
	options_destroy(options);
	return ret;
}

int cli_exec(int argc, const char *const *argv, struct error *error)
{
	if (argv[0][0] == '-')
		return fail(error, EUSAGE, "the socket comes first: buddyvm exec SOCKET NAME");

	const char *name = argc > 1 && strncmp(argv[1], "--", 2) != 0 ? argv[1] : NULL;
	struct options *options = options_create(NULL);
	int skipped = name ? 2 : 1;
	int ret = options_parse(options, OPTIONS_JOB, argc - skipped, argv + skipped, error);

	if (!ret && !options->job.command)
		ret = fail(error, EUSAGE,
			   "the command is missing: buddyvm exec SOCKET NAME -- COMMAND...");
	if (!ret)
		ret = job_exec(&options->job, (struct job_target){ .socket = argv[0] }, name,
			       error);
	options_destroy(options);
	return ret;
}
