/* `run`, `launch` and `exec`. */
#include "vmm/cli/supplies.h"
#include "vmm/cli/visit.h"

/* Without a command, this process holds the pool. */
static enum status run_on_terminal(struct options *options, struct error *error)
{
	enum status status = STATUS_FAILED;
	struct supplies supplies;

	if (!supplies_make(&supplies, options, error)) {
		if (supplies.cmdline) {
			free(options->vm.append);
			options->vm.append = must(strdup(supplies.cmdline));
			options->vm.transport = supplies.pci ? TRANSPORT_PCI : TRANSPORT_MMIO;
		}
		status = hold_pool(options, -1, error);
	}
	vm_config_clear(&options->vm);
	supplies_clear(&supplies, true);
	return status;
}

static enum status parse(struct options *options, unsigned groups, int argc,
			 const char *const *argv, struct error *error)
{
	if (options_parse(options, groups | OPTIONS_GUEST | OPTIONS_JOB, argc, argv, error))
		return STATUS_USAGE;

	int ret = options_open_snapshot(options, error);

	if (ret && options->job.command)
		return STATUS_JOB_FAILED;
	return ret == -EDOM ? STATUS_USAGE : (ret ? STATUS_FAILED : STATUS_DONE);
}

enum status cli_run(int argc, const char *const *argv, struct error *error)
{
	struct options *options = options_create(NULL);
	enum status status = parse(options, OPTIONS_POOL | OPTIONS_PROCESS, argc, argv, error);

	if (!status)
		status = options->job.command ? visit_new_guest(options, NULL, NULL, error)
					      : run_on_terminal(options, error);
	options_destroy(options);
	return status;
}

enum status cli_launch(int argc, const char *const *argv, struct error *error)
{
	struct options *options = options_create(NULL);
	enum status status = STATUS_USAGE;

	if (argv[0][0] == '-')
		error_set(error, 0, "the socket comes first: buddyvm launch SOCKET GUEST");
	else if (!(status = parse(options, 0, argc - 1, argv + 1, error)))
		status = visit_new_guest(options, argv[0], NULL, error);
	options_destroy(options);
	return status;
}

enum status cli_exec(int argc, const char *const *argv, struct error *error)
{
	const char *name = argc > 1 && strncmp(argv[1], "--", 2) != 0 ? argv[1] : NULL;
	struct options *options = options_create(NULL);
	enum status status = STATUS_USAGE;
	int skipped = name ? 2 : 1;
	int ret = argv[0][0] == '-'
			  ? fail(error, EINVAL, "the socket comes first: buddyvm exec SOCKET NAME")
			  : options_parse(options, OPTIONS_JOB, argc - skipped, argv + skipped,
					  error);

	if (!ret && !options->job.command)
		error_set(error, 0,
			  "the command is missing: buddyvm exec SOCKET NAME -- COMMAND...");
	else if (!ret)
		status = visit_guest(options, argv[0], name, NULL, error);
	options_destroy(options);
	return status;
}
