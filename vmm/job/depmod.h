/*
 * The index that modprobe needs, for modules on which depmod was never run: an unpacked package or
 * a build tree. The host's depmod makes it from links to the modules, so their directory is only
 * read. It is kept in the user's cache until one of them changes.
 */
#ifndef VMM_JOB_DEPMOD_H
#define VMM_JOB_DEPMOD_H

#include "vmm/job/modules.h"

/* Calls take() for each file of the index, or fails before the first. */
int depmod_index(const struct modules *modules,
		 void (*take)(void *context, const char *name, const void *data, size_t size),
		 void *context, struct error *error);

#endif
