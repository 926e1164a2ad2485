/* The table of subcommands, and the help and completion that follow from it. */
#include <fcntl.h>
#include <limits.h>
#include <unistd.h>

#include "vmm/cli/cli.h"
#include "vmm/monitor/command.h"
#include "vmm/oci/arguments.h"
#include "vmm/version.h"

#define SYNOPSIS_COLUMNS 38

struct subcommand {
	const char *name, *arguments, *help;
	subcommand_fn *run;
	unsigned option_groups;
	int min_words, max_words;
	const struct option_spec *own_options; /* if it has these and help of its own */
};

static const struct subcommand subcommands[] = {
	{
		.name = "run",
		.arguments = "[POOL] GUEST [JOB -- COMMAND...]",
		.help = "one guest: for a command, or on this terminal",
		.run = cli_run,
		.option_groups = OPTIONS_POOL | OPTIONS_GUEST | OPTIONS_PROCESS | OPTIONS_JOB,
		.max_words = INT_MAX,
	},
	{
		.name = "serve",
		.arguments = "[POOL] --monitor SOCKET",
		.help = "a pool in the foreground",
		.run = cli_serve,
		.option_groups = OPTIONS_POOL | OPTIONS_PROCESS,
		.max_words = INT_MAX,
	},
	{
		.name = "launch",
		.arguments = "SOCKET GUEST [JOB -- COMMAND...]",
		.help = "add a guest: for a command, or to stay",
		.run = cli_launch,
		.option_groups = OPTIONS_GUEST | OPTIONS_JOB,
		.min_words = 1,
		.max_words = INT_MAX,
	},
	{
		.name = "exec",
		.arguments = "SOCKET NAME [JOB] -- COMMAND...",
		.help = "one more command in a guest with an agent",
		.run = cli_exec,
		.option_groups = OPTIONS_JOB,
		.min_words = 1,
		.max_words = INT_MAX,
	},
	{
		.name = "console",
		.arguments = "SOCKET NAME",
		.help = "its serial port, recent output first",
		.run = cli_console,
		.min_words = 1,
		.max_words = 2,
	},
	{
		.name = "monitor",
		.arguments = "SOCKET [--json] [COMMAND...]",
		.help = "one command, a script, or a console",
		.run = cli_monitor,
		.min_words = 1,
		.max_words = INT_MAX,
	},
	{
		.name = "top",
		.arguments = "SOCKET",
		.help = "a live view of the pool and its guests",
		.run = cli_top,
		.min_words = 1,
		.max_words = 1,
	},
	{
		.name = "oci",
		.arguments = "VERB [OPTION...] ID",
		.help = "the runtime for podman and containerd",
		.run = oci_main,
		.max_words = INT_MAX,
		.own_options = oci_options,
	},
	{
		.name = "doctor",
		.arguments = "",
		.help = "what this host can do, and how to fix it",
		.run = cli_doctor,
	},
};

#define for_each_subcommand(each)                                                                  \
	for (const struct subcommand *(each) = subcommands;                                        \
	     (each) < subcommands + ARRAY_SIZE(subcommands); (each)++)

/* Prints the help of one subcommand, or of all. */
static void print_help(const struct subcommand *only)
{
	unsigned groups = only ? only->option_groups : ~0u;

	puts(only ? "Usage:" : "buddyvm runs KVM guests on one pool of memory.\n\nUsage:");
	for_each_subcommand(subcommand)
		if (!only || only == subcommand)
			printf("  buddyvm %s %-*s %s\n", subcommand->name,
			       SYNOPSIS_COLUMNS - (int)strlen(subcommand->name),
			       subcommand->arguments, subcommand->help);
	if (groups & OPTIONS_POOL)
		option_print_help("POOL", options_of(OPTIONS_POOL));
	if (groups & OPTIONS_GUEST)
		option_print_help("GUEST", options_of(OPTIONS_GUEST));
	if (groups & OPTIONS_JOB)
		option_print_help("JOB", options_of(OPTIONS_JOB));
	if (groups & OPTIONS_PROCESS)
		option_print_help("For run and serve", options_of(OPTIONS_PROCESS));
	if (groups)
		puts("\nA SIZE is like 512M, 1.5g or 2GiB; a bare number is MiB.");
	puts("\n'buddyvm monitor SOCKET help' lists the monitor's commands.\n"
	     "Exit status: 0 done, 1 failed, 2 wrong usage, 3 the guest crashed.");
	if (groups & OPTIONS_JOB)
		puts("With a command: its own, 124 on a time-out, 125 if buddyvm or the guest "
		     "fails.");
}

static void print_option_names(const struct subcommand *subcommand)
{
	if (subcommand->own_options)
		option_print_names(subcommand->own_options);
	for (unsigned group = OPTIONS_POOL; group <= OPTIONS_JOB; group <<= 1)
		if (subcommand->option_groups & group)
			option_print_names(options_of(group));
}

/* For the shell's completion: the subcommands, or the options or monitor commands of one. */
static void print_completions(const char *name)
{
	for_each_subcommand(subcommand) {
		if (!name)
			puts(subcommand->name);
		else if (!strcmp(name, subcommand->name))
			print_option_names(subcommand);
	}
	if (name && !strcmp(name, "monitor"))
		for_each_command(command)
			if (command->words)
				puts(command->words);
}

/* The position of an option, or argc. It looks neither beyond "--" nor at the value of --append. */
static int find_word(int argc, const char *const *argv, const char *word)
{
	for (int i = 0; i < argc; i += strcmp(argv[i], "--append") ? 1 : 2) {
		if (!strcmp(argv[i], word))
			return i;
		if (!strcmp(argv[i], "--"))
			break;
	}
	return argc;
}

static bool asks_for_help(int argc, const char *const *argv)
{
	return find_word(argc, argv, "--help") < argc || find_word(argc, argv, "-h") < argc;
}

/* This and dispatch() return the exit status. */
static int run_subcommand(const struct subcommand *subcommand, int argc, const char *const *argv,
			  struct error *error)
{
	bool has_command =
		(subcommand->option_groups & OPTIONS_JOB) && find_word(argc, argv, "--") < argc;
	int ret = 0;

	if (!subcommand->own_options && asks_for_help(argc, argv))
		print_help(subcommand);
	else if (argc < subcommand->min_words || argc > subcommand->max_words)
		ret = fail(error, EUSAGE, "usage: buddyvm %s %s", subcommand->name,
			   subcommand->arguments);
	else
		ret = subcommand->run(argc, argv, error);
	return exit_status(ret, has_command);
}

static int dispatch(int argc, const char *const *argv, struct error *error)
{
	if (!argc) {
		error_set(error, 0, "a subcommand is missing; 'buddyvm --help' lists them");
		return STATUS_USAGE;
	}

	struct suggestion suggestion = { .word = argv[0] };

	for_each_subcommand(subcommand) {
		if (!strcmp(argv[0], subcommand->name))
			return run_subcommand(subcommand, argc - 1, argv + 1, error);
		suggestion_offer(&suggestion, subcommand->name);
	}
	suggestion_offer(&suggestion, "--help");
	suggestion_offer(&suggestion, "--version");
	if (asks_for_help(1, argv) || !strcmp(argv[0], "help"))
		print_help(NULL);
	else if (!strcmp(argv[0], "--version") || !strcmp(argv[0], "-V"))
		puts("buddyvm " BUDDYVM_VERSION);
	else if (!strcmp(argv[0], "--complete"))
		print_completions(argv[1]);
	else if (suggestion.best)
		error_set(error, 0, "'%.40s' is unknown; did you mean '%s'?", argv[0],
			  suggestion.best);
	else
		error_set(error, 0, "'%.40s' is not a subcommand; 'buddyvm --help' lists them",
			  argv[0]);
	return *error->text ? STATUS_USAGE : 0;
}

int main(int argc, char **argv)
{
	struct error error = { "" };

	/*
	 * If a standard stream were closed, a disk image could be opened in its place and receive
	 * our output.
	 */
	for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
		if (fcntl(fd, F_GETFD) < 0 && open("/dev/null", O_RDWR) != fd)
			return STATUS_FAILED;

	subcommand_fn *run =
		strcmp(program_invocation_short_name, "buddyvm-oci") ? dispatch : oci_main;
	int status = run(argc - 1, (const char *const *)argv + 1, &error);

	if (fflush(stdout) && !status) {
		error_set(&error, errno, "cannot write the output");
		status = STATUS_FAILED;
	}
	if (status && *error.text)
		fprintf(stderr, "buddyvm: %s\n", error.text);
	return status;
}
