#include "devices/disk_image.h"

#include <fcntl.h>
#include <unistd.h>

#include "base/thread.h"

#define CONVERT "convert it with 'qemu-img convert -O raw'"
#define UNPACK "unpack it"
#define MAGIC(offset, bytes) offset, sizeof(bytes) - 1, bytes

static const struct format {
	size_t offset, size;
	const char *magic, *name, *remedy;
} formats[] = {
	{ MAGIC(0, "QFI\xfb"), "a qcow2 image", CONVERT },
	{ MAGIC(0, "QED\0"), "a QED image", CONVERT },
	{ MAGIC(0, "KDMV"), "a VMDK image", CONVERT },
	{ MAGIC(0, "COWD"), "a VMDK image", CONVERT },
	{ MAGIC(0, "# Disk DescriptorFile"), "a VMDK descriptor", CONVERT },
	{ MAGIC(0x40, "\x7f\x10\xda\xbe"), "a VDI image", CONVERT },
	{ MAGIC(0, "conectix"), "a VHD image", CONVERT },
	{ MAGIC(0, "vhdxfile"), "a VHDX image", CONVERT },
	{ MAGIC(0, "WithoutFreeSpace"), "a Parallels image", CONVERT },
	{ MAGIC(0, "WithouFreSpacExt"), "a Parallels image", CONVERT },
	{ MAGIC(0, "\x3a\xff\x26\xed"), "an Android sparse image", "convert it with simg2img" },
	{ MAGIC(0, "\x1f\x8b\x08"), "gzip-compressed", UNPACK " with 'gzip -d'" },
	{ MAGIC(0, "\xfd\x37zXZ\0"), "xz-compressed", UNPACK " with 'xz -d'" },
	{ MAGIC(4, "1AY&SY"), "bzip2-compressed", UNPACK " with 'bzip2 -d'" },
	{ MAGIC(0, "\x28\xb5\x2f\xfd"), "zstd-compressed", UNPACK " with 'zstd -d'" },
	{ MAGIC(0, "\x04\x22\x4d\x18"), "lz4-compressed", UNPACK " with 'lz4 -d'" },
	{ MAGIC(257, "ustar"), "a tar archive", UNPACK " with 'tar -xf'" },
	{ MAGIC(0, "PK\x03\x04"), "a zip archive", UNPACK },
	{ MAGIC(0, "7z\xbc\xaf\x27\x1c"), "a 7z archive", UNPACK },
};

static int check_format(const struct file *file, const struct disk_config *config,
			struct error *error)
{
	uint8_t start[SECTOR_BYTES] = { 0 };

	if (!file->size_bytes)
		return fail(error, EINVAL, "%s is empty; size it with truncate -s", config->path);
	if (read_at(file->fd, start, MIN(sizeof(start), file->size_bytes), 0))
		return fail_errno(error, "cannot read %s", config->path);
	for (const struct format *format = formats;
	     !config->raw && format < formats + ARRAY_SIZE(formats); format++)
		if (!memcmp(start + format->offset, format->magic, format->size))
			return fail(
				error, EINVAL,
				"%s is %s; %s, or add ',raw' if the guest is to see these bytes",
				config->path, format->name, format->remedy);
	if (file->size_bytes % SECTOR_BYTES)
		return fail(error, EINVAL,
			    "%s ends within a sector, so the guest would not see its last %lu "
			    "bytes; pad it with 'truncate -s %%512'",
			    config->path, file->size_bytes % SECTOR_BYTES);
	return 0;
}

/* A GPT is in the second sector, and so says what size of sector the disk was laid out for. */
static unsigned find_sector_bytes(const struct file *file)
{
	static const char gpt[] = "EFI PART";
	char at_512[sizeof(gpt)] = "", at_4096[sizeof(gpt)] = "";

	read_at(file->fd, at_512, strlen(gpt), SECTOR_BYTES);
	read_at(file->fd, at_4096, strlen(gpt), PAGE_BYTES);
	return strcmp(at_512, gpt) != 0 && !strcmp(at_4096, gpt) ? PAGE_BYTES : SECTOR_BYTES;
}

static int open_direct(struct disk_image *image, const struct disk_config *config, int mode,
		       struct error *error)
{
	char path[32];

	snprintf(path, sizeof(path), "/proc/self/fd/%d", image->file.fd);
	image->direct_fd = open(path, mode | O_DIRECT | O_CLOEXEC);
	if (image->direct_fd < 0)
		return fail_errno(error, "%s allows no direct I/O (leave out ',direct')",
				  config->path);
	return 0;
}

int disk_image_open(struct disk_image *image, const struct disk_config *config, struct error *error)
{
	bool read_only = config->read_only || config->temporary;
	int mode = read_only ? O_RDONLY : O_RDWR;

	*image = (struct disk_image){ .direct_fd = -1,
				      .changes_fd = config->temporary ? config->changes_fd : -1 };
	/* On a block device, O_EXCL fails while the host has it, or a partition of it, in use. */
	int ret = file_open(&image->file, config->path, read_only ? mode : mode | O_EXCL, error);

	if (ret == -EBUSY)
		error_set(error, 0, "%s is in use, by the host or a guest; unmount it first",
			  config->path);
	if (ret == -ENOENT && strchr(basename(config->path), ','))
		error_prefix(error,
			     "a disk's only flags are ro, temp, direct, raw and serial=TEXT");
	if (!ret)
		ret = file_lock(image->file.fd, config->path, !read_only,
				"only guests that all give ',ro' or ',temp' can share a disk",
				error);
	if (!ret)
		ret = check_format(&image->file, config, error);
	if (!ret)
		image->sector_bytes = find_sector_bytes(&image->file);
	if (!ret && config->temporary && changes_fit(image->changes_fd, image->file.size_bytes))
		ret = fail_errno(error, "cannot make room in TMPDIR for the writes to %s",
				 config->path);
	return ret || !config->direct ? ret : open_direct(image, config, mode, error);
}

void disk_image_close(struct disk_image *image)
{
	close_fd(image->file.fd);
	close_fd(image->direct_fd);
}

/*
 * Direct I/O refuses part of a sector of the host's disk, which may be larger than the guest's.
 * Such a request goes through the page cache, which Linux keeps in step with direct I/O.
 */
int disk_image_read(struct disk_image *image, void *data, size_t size, uint64_t offset)
{
	int ret = image->direct_fd < 0 ? -EINVAL : read_at(image->direct_fd, data, size, offset);

	if (ret == -EINVAL)
		ret = read_at(image->file.fd, data, size, offset);
	if (!ret && image->changes_fd >= 0)
		ret = changes_read(image->changes_fd, image->file.size_bytes, data, size, offset);
	return ret;
}

int disk_image_write(struct disk_image *image, const void *data, size_t size, uint64_t offset)
{
	if (image->changes_fd >= 0)
		return changes_write(image->changes_fd, image->file.size_bytes, data, size, offset);

	int ret = image->direct_fd < 0 ? -EINVAL : write_at(image->direct_fd, data, size, offset);

	return ret == -EINVAL ? write_at(image->file.fd, data, size, offset) : ret;
}

/* Linux reports a lost write once and forgets it, so a later success would be a lie. */
int disk_image_flush(struct disk_image *image)
{
	if (image->changes_fd < 0 && fdatasync(image->file.fd) && !image->flush_error)
		image->flush_error = negative_errno();
	return image->flush_error;
}

/* It is a hint, which a file system without holes, or with larger sectors, may ignore. */
int disk_image_discard(struct disk_image *image, uint64_t offset, uint64_t size)
{
	if (fallocate(image->changes_fd < 0 ? image->file.fd : image->changes_fd,
		      FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, (off_t)offset, (off_t)size) &&
	    errno != EOPNOTSUPP && errno != EINVAL)
		return negative_errno();
	return 0;
}
