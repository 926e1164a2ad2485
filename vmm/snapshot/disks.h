/*
 * Disks in a snapshot. An image stays in its own file, and the guest's caches are right only while
 * that does not change, so the snapshot has its checksum. For a temporary disk it also has the
 * guest's writes.
 */
#ifndef VMM_SNAPSHOT_DISKS_H
#define VMM_SNAPSHOT_DISKS_H

#include "vmm/machine/config.h"

struct saved_disk {
	char *path; /* absolute */
	uint64_t size_bytes, checksum;
	uint64_t stamp; /* if the file still has this, it need not be read. 0 for none */
	uint64_t changes_offset, nr_changes;
};

void saved_disk_transfer(struct saved_disk *disk, struct disk_config *config, struct codec *codec);
/* Appends to the snapshot's file. -EINTR has no message. */
int saved_disk_write(struct saved_disk *disk, const struct disk_config *config,
		     struct disk_image *image, struct saved_memory *file, struct progress *progress,
		     struct error *error);
/* Refuses an image that has changed, and gives a temporary disk its writes. */
int saved_disk_restore(const struct saved_disk *disk, const struct disk_config *config,
		       struct disk_image *image, const struct saved_memory *file,
		       struct error *error);

#endif
