/* virtio-blk on an image in memory. The input is flags:1 and a driver's script. */
#include <sys/stat.h>
#include <unistd.h>

#include "tests/fuzz/driver.h"

/* Enough for a request of several chunks, and ending within a page. */
#define IMAGE_BYTES (2 * BOUNCE_BYTES + PAGE_BYTES + SECTOR_BYTES)

enum {
	FLAG_READ_ONLY = 1,
	FLAG_DIRECT = 2
};

void fuzz(struct input *input)
{
	unsigned flags = take(input, 1);
	struct memory_file image = memory_file_create(*input);
	struct disk_config disk = { .path = image.path,
				    .read_only = flags & FLAG_READ_ONLY,
				    .direct = flags & FLAG_DIRECT };
	struct guest_config config = guest_config_of(SMALL_GUEST_PAGES);
	struct guest *guest = guest_begin(&config);
	struct virtio_device *device;
	struct error error = { "" };
	struct stat status;

	if (ftruncate(image.file.fd, IMAGE_BYTES))
		abort();
	if (succeeded(virtio_blk_create(guest, &disk, &device, &error), &error))
		drive(device, input, NULL);
	if (fstat(image.file.fd, &status))
		abort();
	assert(status.st_size == IMAGE_BYTES);
	close(image.file.fd);
	guest_end(guest);
}
