/*
 * The copy-on-write overlay of a `,temp` disk. Writes go to a sparse file without a name, at the
 * offsets that they would have in the image. After the image's end, that file has a bit for each
 * sector that has been written.
 */
#ifndef DEVICES_DISK_CHANGES_H
#define DEVICES_DISK_CHANGES_H

#include "base/file.h"

#define SECTOR_BYTES 512
#define CHANGES_MAX_BYTES (256 * KIB) /* in one call */

/* Creates the file in $TMPDIR, or else /var/tmp, which unlike /tmp is rarely in memory. */
int changes_create(int *fd, struct error *error);
/* Makes the file large enough for an image, and keeps its contents. */
int changes_fit(int fd, uint64_t image_bytes);
/* These take whole sectors. Reading replaces the sectors of `data` that are in the overlay. */
int changes_read(int fd, uint64_t image_bytes, void *data, size_t size, uint64_t offset);
int changes_write(int fd, uint64_t image_bytes, const void *data, size_t size, uint64_t offset);
/*
 * Finds the next sectors that have been written, from *offset on, and no more than one call takes.
 * *size is 0 if there are none.
 */
int changes_next(int fd, uint64_t image_bytes, uint64_t *offset, size_t *size);

#endif
