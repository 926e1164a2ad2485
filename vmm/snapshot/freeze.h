/* Holding a guest still, devices and all, while it is written to a file. */
#ifndef VMM_SNAPSHOT_FREEZE_H
#define VMM_SNAPSHOT_FREEZE_H

#include "vmm/vmm.h"

struct freeze_job {
	bool is_snapshot; /* so no command may be running, and an older one may be replaced */
	/* With the machine at rest. It need leave no message for -EINTR. */
	int (*write)(struct machine *machine, int fd, const char *path, struct progress *progress,
		     struct error *error);
};

/* Replaces the file only if all goes well. Either way the guest goes on as it was. */
int freeze_and_write(struct vm *vm, const struct freeze_job *job, const char *path,
		     struct progress *progress, struct error *error);

/* For a job: hands write() each block, as guest_read_block() gives it. */
int write_blocks(struct guest *guest,
		 int (*write)(void *context, const struct saved_block *block, uint8_t *data),
		 void *context, const char *path, struct progress *progress, struct error *error);
/* Gives the result of a write its message, and returns it. */
int check_written(int ret, const char *path, struct error *error);

#endif
