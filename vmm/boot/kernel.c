/* Opens a kernel and tells its format, or says what the file is instead. */
#include <elf.h>
#include <fcntl.h>
#include <sys/stat.h>

#include "vmm/boot/loader.h"

static bool starts_with(const struct kernel *kernel, const char *magic)
{
	return !memcmp(kernel->header, magic, strlen(magic));
}

static int explain_format(const struct kernel *kernel, struct error *error)
{
	static const struct {
		const char *magic, *tool;
	} compressors[] = {
		{ "\x1f\x8b", "gzip" },         { "\xfd\x37zXZ", "xz" },       { "BZh", "bzip2" },
		{ "\x28\xb5\x2f\xfd", "zstd" }, { "\x02\x21\x4c\x18", "lz4" },
	};

	for (size_t i = 0; i < ARRAY_SIZE(compressors); i++)
		if (starts_with(kernel, compressors[i].magic))
			return fail(error, ENOEXEC,
				    "it is %s-compressed; unpack it with '%s -d', "
				    "or give it as --initrd if it is one",
				    compressors[i].tool, compressors[i].tool);
	if (starts_with(kernel, "07070"))
		return fail(error, ENOEXEC, "it is a cpio archive; give it as --initrd");
	if (!memcmp(kernel->header + 0x38, "ARM\x64", 4))
		return fail(error, ENOEXEC, "it is an arm64 kernel; give one for x86");
	return fail(error, ENOEXEC, "it is neither a bzImage nor a PVH ELF kernel");
}

/* Some distributions let only root read their kernels. */
int kernel_open(struct file *file, const char *path, struct error *error)
{
	int ret = file_open(file, path, O_RDONLY, error);
	struct stat status;

	if (ret != -EACCES)
		return ret;
	if (stat(path, &status))
		return fail(error, EACCES,
			    "cannot open %s: Permission denied; as root, run 'chmod a+x' on the "
			    "directories above it, or make a readable copy to give as --kernel",
			    path);
	return fail(error, EACCES,
		    "cannot open %s: Permission denied; run 'sudo chmod a+r %s', or make a "
		    "readable copy to give as --kernel",
		    path, path);
}

int kernel_parse(const struct file *file, struct kernel *kernel, struct error *error)
{
	*kernel = (struct kernel){ 0 };
	if (!file->size_bytes)
		return fail(error, ENOEXEC,
			    "the file is empty; give a bzImage or a PVH ELF kernel");
	if (read_at(file->fd, kernel->header, MIN(file->size_bytes, KERNEL_HEADER_BYTES), 0))
		return fail(error, EIO, "the file cannot be read");
	if (starts_with(kernel, ELFMAG))
		return pvh_parse(file, kernel, error);
	if (!memcmp(kernel->header + BZIMAGE_MAGIC_OFFSET, BZIMAGE_MAGIC, strlen(BZIMAGE_MAGIC)))
		return bzimage_parse(file, kernel, error);
	if (starts_with(kernel, "MZ") && file->size_bytes < KERNEL_HEADER_BYTES)
		return fail(error, ENOEXEC, "it is truncated within its header; fetch it again");
	return explain_format(kernel, error);
}
