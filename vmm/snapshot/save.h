/*
 * From a machine to a snapshot or a dump, and from a snapshot back to a machine. Writing needs the
 * machine to be frozen and at rest, and leaves no message for -EINTR.
 */
#ifndef VMM_SNAPSHOT_SAVE_H
#define VMM_SNAPSHOT_SAVE_H

#include "vmm/snapshot/snapshot.h"

int snapshot_save(struct machine *machine, int fd, const char *path, struct progress *progress,
		  struct error *error);
int dump_write(struct machine *machine, int fd, const char *path, struct progress *progress,
	       struct error *error);

/* Before machine_create(): sets a clone's cpuid and entry. Fails if this host has another CPU. */
int snapshot_load(const struct snapshot *snapshot, struct machine *plan, struct error *error);
/* After it. Leaves the devices frozen. KVM may touch the guest's memory meanwhile. */
int snapshot_restore(struct machine *machine, struct error *error);

/* For both writers: hands write() each block, as guest_read_block() gives it. */
int write_blocks(struct guest *guest,
		 int (*write)(void *context, const struct saved_block *block, uint8_t *data),
		 void *context, const char *path, struct progress *progress, struct error *error);
/* Gives the result of a write its message, and returns it. */
int check_written(int ret, const char *path, struct error *error);

#endif
