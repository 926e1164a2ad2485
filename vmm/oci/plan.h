/*
 * A plan turns config.json into a job: what the host shares, and the steps that the guest's agent
 * takes.
 */
#ifndef VMM_OCI_PLAN_H
#define VMM_OCI_PLAN_H

#include "vmm/job/steps.h"
#include "vmm/oci/spec.h"
#include "vmm/options/job_config.h"

/* Start with all zero. Its strings are the JSON's, which must outlive it. */
struct plan {
	struct job_config job;
	struct steps network; /* for the caller to add, once the engine has made it */
	struct steps setup;
	uint64_t memory_bytes, nr_cpus; /* 0 where there is no limit */
	char *root;
};

/* Clear the plan even if these fail. */
int plan_container(struct plan *plan, json_t *config, const char *bundle, struct error *error);
int plan_exec(struct plan *plan, json_t *config, json_t *process, struct error *error);
void plan_clear(struct plan *plan);

/* Between the files of this directory: */

int plan_mounts(struct plan *plan, json_t *config, const char *bundle, struct error *error);
/* The steps after STEP_DIRECTORY. */
int plan_process(struct plan *plan, json_t *process, json_t *seccomp, struct error *error);
int plan_filter(struct plan *plan, json_t *seccomp, struct error *error);

#endif
