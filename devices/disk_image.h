/*
 * The raw image behind a disk, which is a file or a block device. Opening locks it, and refuses one
 * that is in use or in another format.
 */
#ifndef DEVICES_DISK_IMAGE_H
#define DEVICES_DISK_IMAGE_H

#include "devices/disk_changes.h"

#define DISK_SERIAL_MAX 20

struct disk_config {
	char *path;
	bool read_only, direct;
	bool raw; /* whatever its first bytes look like */
	bool temporary;
	int changes_fd; /* a temporary disk's overlay, or -1. It outlasts a restart */
	char serial[DISK_SERIAL_MAX + 1];
};

struct disk_image {
	struct file file;
	unsigned sector_bytes; /* what the guest is told */
	int direct_fd;         /* the same file past the page cache, or -1 */
	int changes_fd;        /* where writes go instead, or -1 */
	int flush_error;       /* of the first flush that failed */
};

int disk_image_open(struct disk_image *image, const struct disk_config *config,
		    struct error *error);
/* Call this even if opening has failed. */
void disk_image_close(struct disk_image *image);

/* data is page-aligned if the image is direct. */
int disk_image_read(struct disk_image *image, void *data, size_t size, uint64_t offset);
int disk_image_write(struct disk_image *image, const void *data, size_t size, uint64_t offset);
int disk_image_flush(struct disk_image *image);
int disk_image_discard(struct disk_image *image, uint64_t offset, uint64_t size);

#endif
