/* The runtime's command line, which is the one that engines expect, and its configuration file. */
#ifndef VMM_OCI_ARGUMENTS_H
#define VMM_OCI_ARGUMENTS_H

#include "vmm/oci/state.h"
#include "vmm/options/parser.h"

/* Each is NULL unless it was given. A flag is "". */
struct arguments {
	const char *root, *log, *log_format, *config, *help, *version;
	const char *socket, *kernel, *append, *modules, *from, *memory, *cpus;
	const char *bundle, *pid_file, *console_socket, *process, *detach, *tty, *all, *force;
	const char *ignored;

	const struct verb *verb;
	const char *id;
	const char *const *words; /* those after the ID */
	int nr_words;
	char *config_text, *default_root;
};

struct verb {
	const char *name, *synopsis, *help;
	/* Returns a process's status or a negative errno. */
	int (*run)(struct arguments *arguments, struct container *container, struct error *error);
	int max_words;
	bool creates;    /* otherwise it gets the container, open */
	bool has_status; /* it ends with a process's status, so its own failures are 125 */
};

/* Both end with an entry that has no name. */
extern const struct option_spec oci_options[];
extern const struct verb oci_verbs[];

/* Start with all zero, and clear them even if these fail. */
int arguments_parse(struct arguments *arguments, int argc, const char *const *argv,
		    struct error *error);
/* Fills in what the command line has left out. */
int arguments_read_config(struct arguments *arguments, struct error *error);
void arguments_clear(struct arguments *arguments);
void arguments_print_help(void);

/* The `oci` subcommand. It returns an exit status. */
int oci_main(int argc, const char *const *argv, struct error *error);

#endif
