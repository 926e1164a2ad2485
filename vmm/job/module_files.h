/* The files of the initramfs from which the agent makes /lib/modules/RELEASE: see protocol.h. */
#ifndef VMM_JOB_MODULE_FILES_H
#define VMM_JOB_MODULE_FILES_H

#include <sys/types.h>

#include "vmm/job/modules.h"

struct file_sink {
	void (*put)(void *context, const char *name, mode_t mode, const void *data, size_t size);
	void *context;
};

/* After a failure the guest can boot, but cannot load modules by name. */
int module_files_put(const struct modules *modules, struct file_sink sink, struct error *error);

#endif
