#include "vmm/snapshot/disks.h"

#include <ctype.h>
#include <sys/stat.h>

#define CHUNK_BYTES CHANGES_MAX_BYTES
/* A file system's clock may be as coarse as this, and would not show a write within one tick. */
#define TICK_SECONDS 2

/* A run of sectors. As much data follows as it says. */
struct change {
	uint64_t checksum; /* of all that follows */
	uint64_t offset, size;
	uint8_t data[CHUNK_BYTES];
};

#define CHANGE_HEAD_BYTES offsetof(struct change, data)

void saved_disk_transfer(struct saved_disk *disk, struct disk_config *config, struct codec *codec)
{
	codec_text(codec, &disk->path);
	codec_flag(codec, config->read_only);
	codec_flag(codec, config->temporary);
	codec_flag(codec, config->direct);
	codec_bytes(codec, config->serial, DISK_SERIAL_MAX);
	codec_number(codec, disk->size_bytes, 8);
	codec_number(codec, disk->checksum, 8);
	codec_number(codec, disk->stamp, 8);
	codec_number(codec, disk->changes_offset, 8);
	codec_bounded(codec, disk->nr_changes, 8, config->temporary ? UINT64_MAX : 0);
	codec_require(codec, !(config->read_only && config->temporary), "a disk is ro and temp");
	/*
	 * The path is printed in messages, so control characters go. The user must then name the
	 * disk.
	 */
	for (char *c = disk->path; codec->loading && *c; c++)
		*c = iscntrl((unsigned char)*c) ? '?' : *c;
}

/* A device's times say nothing of its contents. */
static uint64_t stamp_of(const struct disk_image *image)
{
	struct stat status;

	if (fstat(image->file.fd, &status) || !S_ISREG(status.st_mode) ||
	    status.st_ctime + TICK_SECONDS >= time(NULL))
		return 0;

	const uint64_t fields[] = { status.st_ino,         status.st_size,
				    status.st_mtim.tv_sec, status.st_mtim.tv_nsec,
				    status.st_ctim.tv_sec, status.st_ctim.tv_nsec };

	return saved_checksum(fields, sizeof(fields), 0);
}

/* Chunks of zeros are left out, so holes need not be read and a copy may lack them. */
static int sum_image(const struct disk_image *image, const char *path, uint64_t *sum,
		     struct progress *progress, struct error *error)
{
	const struct file *file = &image->file;
	uint8_t *chunk = must(malloc(CHUNK_BYTES));
	int ret = 0;

	*sum = 0;
	for (uint64_t offset = 0; !ret && offset < file->size_bytes; offset += CHUNK_BYTES) {
		off_t data = lseek(file->fd, (off_t)offset, SEEK_DATA);

		if (data < 0 && errno == ENXIO)
			break;
		if (data >= 0 && (uint64_t)data < file->size_bytes)
			offset = align_down(data, CHUNK_BYTES);

		size_t size = MIN(file->size_bytes - offset, CHUNK_BYTES);

		ret = read_at(file->fd, chunk, size, offset);
		if (ret)
			error_set(error, -ret, "cannot read %s", path);
		else if (!progress_step(progress, offset + size, file->size_bytes))
			ret = -EINTR;
		else if (!all_bytes_are(chunk, size, 0))
			*sum = saved_checksum(chunk, size, *sum + offset);
	}
	free(chunk);
	return ret;
}

static uint64_t change_checksum(const struct change *change, const struct saved_memory *file,
				uint64_t position)
{
	return saved_checksum(&change->offset,
			      CHANGE_HEAD_BYTES - sizeof(change->checksum) + change->size,
			      file->id + position);
}

/* Leaves a size of 0 after the last. */
static int read_next_change(const struct disk_image *image, struct change *change)
{
	size_t size = 0;

	change->offset += change->size;

	int ret = changes_next(image->changes_fd, image->file.size_bytes, &change->offset, &size);

	change->size = size;
	return ret ? ret : read_at(image->changes_fd, change->data, size, change->offset);
}

static int write_changes(struct saved_disk *disk, const struct disk_image *image,
			 struct saved_memory *file, struct progress *progress, struct error *error)
{
	struct change *change = zalloc(sizeof(*change));
	int ret;

	while (!(ret = read_next_change(image, change)) && change->size) {
		change->checksum = change_checksum(change, file, file->file_bytes);
		ret = write_at(file->fd, change, CHANGE_HEAD_BYTES + change->size,
			       file->file_bytes);
		if (!ret && !progress_step(progress, change->offset, disk->size_bytes))
			ret = -EINTR;
		if (ret)
			break;
		file->file_bytes += CHANGE_HEAD_BYTES + change->size;
		disk->nr_changes++;
	}
	free(change);
	if (ret)
		error_set(error, -ret, "cannot copy the writes to %s into %s", disk->path,
			  file->path);
	return ret;
}

int saved_disk_write(struct saved_disk *disk, const struct disk_config *config,
		     struct disk_image *image, struct saved_memory *file, struct progress *progress,
		     struct error *error)
{
	bool is_written = !config->read_only && !config->temporary;
	char *path = realpath(config->path, NULL);
	int ret = is_written ? disk_image_flush(image) : 0;

	*disk = (struct saved_disk){ .path = path ? path : must(strdup(config->path)),
				     .size_bytes = image->file.size_bytes,
				     .stamp = stamp_of(image),
				     .changes_offset = file->file_bytes };
	if (ret) {
		error_set(error, -ret, "cannot flush %s", config->path);
		return ret;
	}
	ret = sum_image(image, config->path, &disk->checksum, progress, error);
	return ret || !config->temporary ? ret : write_changes(disk, image, file, progress, error);
}

static int read_change(const struct saved_disk *disk, const struct saved_memory *file,
		       uint64_t position, struct change *change)
{
	int ret = read_at(file->fd, change, CHANGE_HEAD_BYTES, position);

	if (ret)
		return ret;
	if (change->size > MIN(CHUNK_BYTES, excess(disk->size_bytes, change->offset)) ||
	    !change->size || (change->offset | change->size) % SECTOR_BYTES)
		return -EBADMSG;
	ret = read_at(file->fd, change->data, change->size, position + CHANGE_HEAD_BYTES);
	return ret || change->checksum == change_checksum(change, file, position) ? ret : -EBADMSG;
}

static int restore_changes(const struct saved_disk *disk, struct disk_image *image,
			   const struct saved_memory *file, struct error *error)
{
	struct change *change = zalloc(sizeof(*change));
	uint64_t position = disk->changes_offset;
	int ret = 0;

	for (uint64_t n = 0; !ret && n < disk->nr_changes; n++) {
		if ((ret = read_change(disk, file, position, change)))
			saved_explain(file, ret, error);
		else if ((ret = disk_image_write(image, change->data, change->size,
						 change->offset)))
			error_set(error, -ret, "cannot keep in TMPDIR the writes to %s",
				  disk->path);
		position += CHANGE_HEAD_BYTES + change->size;
	}
	free(change);
	return ret;
}

int saved_disk_restore(const struct saved_disk *disk, const struct disk_config *config,
		       struct disk_image *image, const struct saved_memory *file,
		       struct error *error)
{
	bool is_same_size = image->file.size_bytes == disk->size_bytes;
	uint64_t checksum = disk->checksum;
	int ret = 0;

	if (is_same_size && !(disk->stamp && disk->stamp == stamp_of(image)))
		ret = sum_image(image, config->path, &checksum, NULL, error);
	if (!ret && (!is_same_size || checksum != disk->checksum))
		return fail(error, ESTALE,
			    "the disk %s has changed since the snapshot was saved; give --disk a "
			    "copy from that time, or use ',temp' disks, which do not change",
			    config->path);
	return ret || !disk->nr_changes ? ret : restore_changes(disk, image, file, error);
}
