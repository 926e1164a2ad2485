/* Running a job: connecting to a pool, launching or finding a guest, and seeing the command
 * through. */
#ifndef VMM_JOB_LAUNCH_H
#define VMM_JOB_LAUNCH_H

#include "vmm/job/loop.h"

/* Where and when a job runs. */
struct job_target {
	const char *socket;                             /* of the pool's monitor; or else */
	void (*serve)(struct options *options, int fd); /* this runs a pool, in a child process */
	struct start_barrier *barrier;                  /* NULL unless it is a container */
};

/*
 * Both return the command's status, or a negative errno with a message. Without a command,
 * job_launch() prints the guest's name.
 */
int job_launch(struct options *options, struct job_target target, struct error *error);
/* Without a name, in the only guest. */
int job_exec(const struct job_config *config, struct job_target target, const char *name,
	     struct error *error);

#endif
