/* The options that only a client needs: the job, and user networks. */
#ifndef VMM_OPTIONS_JOB_CONFIG_H
#define VMM_OPTIONS_JOB_CONFIG_H

#include <stdbool.h>
#include <stdlib.h>

#include "guest/agent/protocol.h"

#define JOB_MAX_NAMED_SHARES (JOB_MAX_SHARES - 2)
#define USER_NET_MAX_FORWARDS 32

/* A share's config owns its strings. */
struct share_config {
	char *path;
	char *at; /* NULL for the same path */
	bool read_only;
	bool is_flat; /* without what is mounted within it */
};

/* A job is a command and its surroundings. The other strings are the command line's. */
struct job_config {
	const char *const *command; /* NULL for none */
	unsigned nr_words;
	const char *root, *directory;
	struct share_config shares[JOB_MAX_NAMED_SHARES];
	unsigned nr_shares;
	const char **variables; /* NAME or NAME=VALUE */
	unsigned nr_variables;
	uint64_t timeout_ms; /* 0 for none */
	bool keeps_mounts;
	bool names_kernel_errors; /* --kernel-errors was given */
	enum kernel_errors kernel_errors;
	const char *new_agent_option; /* one that was given, and that agent version 1 lacks */

	/* For a container's process, which has only the variables given and may share files: */
	enum command_kind kind;
	bool root_is_writable;
	unsigned umask;
	const struct steps *network, *setup;
};

static inline void job_config_clear(struct job_config *config)
{
	for (unsigned i = 0; i < config->nr_shares; i++) {
		free(config->shares[i].path);
		free(config->shares[i].at);
	}
	free(config->variables);
}

struct user_net_config {
	struct {
		uint16_t host, guest;
	} forwards[USER_NET_MAX_FORWARDS];
	unsigned nr_forwards;
};

#endif
