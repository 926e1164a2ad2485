/* The options that describe a pool and a guest. */
#ifndef VMM_OPTIONS_OPTIONS_H
#define VMM_OPTIONS_OPTIONS_H

#include "vmm/machine/config.h"
#include "vmm/options/job_config.h"
#include "vmm/options/parser.h"

#define MAX_SETTINGS 64
/* The error for wrong usage. No system call of ours returns it. */
#define EUSAGE EDOM

enum option_group {
	OPTIONS_POOL = 1 << 0,
	OPTIONS_GUEST = 1 << 1,
	OPTIONS_PROCESS = 1 << 2, /* of the process that has the pool: `run` and `serve` */
	OPTIONS_JOB = 1 << 3,     /* and a command after "--" */
};

struct options {
	const char *directory; /* that relative paths start from; NULL for our own */

	struct pool_config pool;
	uint64_t pool_bytes, node_bytes[BUDDY_MAX_NODES];
	unsigned nr_equal_nodes, nr_listed_nodes;
	bool mirror_host;
	uint8_t distances[BUDDY_MAX_NODES][BUDDY_MAX_NODES]; /* as given; 0 where not */
	char *topology, *swap_path;
	const char *settings[MAX_SETTINGS]; /* NAME=VALUE */
	unsigned nr_settings;
	bool has_pool_option;

	struct vm_config vm;
	uint64_t node_cpus[GUEST_MAX_NODES];
	const char **guest_words; /* the part of the command line that a pool needs */
	unsigned nr_guest_words;
	char memory_word[32]; /* one of them, for a default that the pool cannot know */

	/* For the client: */
	const char *modules;
	struct user_net_config user_nets[VM_MAX_NETS];
	int tap_fd; /* of a container: it takes the place of the first user network */
	struct job_config job;
	const char *job_option; /* the name of one that was given */

	const char *monitor;
	bool no_seccomp;
};

const struct option_spec *options_of(enum option_group group);

struct options *options_create(const char *directory);
void options_destroy(struct options *options);
/* Every failure is -EUSAGE. argv must outlive the options. */
int options_parse(struct options *options, unsigned groups, int argc, const char *const *argv,
		  struct error *error);
/*
 * With --from: opens the snapshot, and completes options->vm from it. Fails with -EUSAGE if an
 * option contradicts it.
 */
int options_open_snapshot(struct options *options, struct error *error);
/* Completes options->pool, reading the topology file if there is one. */
int options_lay_out_pool(struct options *options, struct error *error);
int options_apply_settings(const struct options *options, struct pool *pool, struct error *error);

/* Between the files of this directory: */

extern const struct option_spec pool_options[], guest_options[], job_options[];

int pool_options_check(struct options *options, struct error *error);
int guest_options_finish(struct options *options, unsigned groups, struct error *error);
int options_check_min_memory(const struct guest_config *memory, struct error *error);
int clone_options_check(const struct options *options, struct error *error);
int job_options_check(struct options *options, struct error *error);
int options_add_disk(struct options *options, const char *value, struct error *error);
int options_add_net(struct options *options, const char *value, struct error *error);
int options_assign_serials(struct vm_config *vm, struct error *error);
void options_assign_macs(struct vm_config *vm);
int options_set_path(const struct options *options, const char *value, char **path,
		     struct error *error);
int parse_pages(const char *text, uint64_t *nr_pages, struct error *error);
int parse_zone(const char *text, enum buddy_zone *zone, struct error *error);

/* Takes apart "first,key=value,flag". */
struct fields {
	const char *rest; /* NULL at the end */
	char key[256];
	const char *value; /* within key; NULL without an equals sign */
};

/* Steps to the next field. Returns false after the last. */
bool fields_next(struct fields *fields);
/* Whether it is key=value, with this key. */
bool field_is(const struct fields *fields, const char *key);

#endif
