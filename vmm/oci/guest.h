/*
 * Choosing a container's guest: a clone if the snapshot has the size asked for, or else one that
 * boots.
 */
#ifndef VMM_OCI_GUEST_H
#define VMM_OCI_GUEST_H

#include "vmm/oci/arguments.h"
#include "vmm/oci/plan.h"
#include "vmm/options/options.h"

#define GUEST_MAX_WORDS 20

/* Start with all zero. */
struct container_guest {
	struct options *options;
	/* What the options refer to: */
	const char *words[GUEST_MAX_WORDS];
	int nr_words;
	char name[GUEST_NAME_MAX + 1], memory[24], cpus[24];
};

/* The caller destroys the options, even if this fails. */
int container_guest_choose(struct container_guest *guest, const struct arguments *arguments,
			   const struct plan *plan, struct error *error);

#endif
