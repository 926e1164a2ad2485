/*
 * A job is a command with its surroundings, as the agent gets them: shares, environment and
 * arguments.
 */
#ifndef VMM_JOB_JOB_H
#define VMM_JOB_JOB_H

#include "guest/agent/channel.h"
#include "vmm/job/share/share.h"

struct job_share {
	struct share share;
	struct file_id file;
	char *at;
	struct helper server;
};

struct job {
	const struct job_config *config;
	struct job_share shares[JOB_MAX_SHARES]; /* the root, and then parents before children */
	unsigned nr_shares;
	char *directory;
};

/*
 * Returns path without "//", "/./" and "/../". Symbolic links are not resolved. The caller frees
 * it.
 */
char *normal_path(const char *base, const char *path);

/* Finds the job's directories on the host. Clear the job even if that fails. */
int job_init(struct job *job, const struct job_config *config, struct error *error);
void job_clear(struct job *job);
/* Fails if the job has an option that this version of the agent would ignore. */
int job_check_agent(const struct job *job, unsigned agent_version, struct error *error);
/*
 * start says what the streams are like. Only from now on are the shares served, so that a guest
 * whose boot is tried again cannot have changed what their paths mean.
 */
void job_send(const struct job *job, struct start_message start, unsigned agent_version,
	      struct channel *channel);
/* The last message of a job, with the time and a seed added. By itself, it is an empty job. */
void job_send_start(struct start_message start, const char *directory, struct channel *channel);

#endif
