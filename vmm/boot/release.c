#include "vmm/boot/release.h"

#include <asm/bootparam.h>
#include <elf.h>
#include <fcntl.h>
#include <unistd.h>

#include "vmm/boot/loader.h"

#define BANNER "Linux version "
#define RELEASE_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-_+~"
#define CHUNK_BYTES MIB
#define OVERLAP_BYTES 128
#define VERSION_BASE 0x200 /* from which a bzImage's kernel_version counts */

/* The text is "RELEASE (BUILDER) #NUMBER FLAGS DATE", in an ELF file with the compiler too. */
struct version {
	char text[KERNEL_VERSION_BYTES];
};

static void read_version(const struct file *file, uint64_t offset, struct version *version)
{
	*version = (struct version){ "" };
	if (pread(file->fd, version->text, sizeof(version->text) - 1, (off_t)offset) > 0)
		version->text[strcspn(version->text, "\n")] = '\0';
}

/* Since 6.1, Linux also has a banner from before the last step of its build, with no number. */
static bool has_build_number(const struct version *version)
{
	const char *build = strstr(version->text, " #");

	return build && build[2] != ' ';
}

/* An ELF kernel names its release only in the banner that it prints first. */
static void search_banner(const struct file *file, const struct kernel_segment *segment,
			  struct version *version)
{
	char *chunk = must(malloc(CHUNK_BYTES));

	for (uint64_t done = 0; !has_build_number(version) && done < segment->file_bytes;
	     done += CHUNK_BYTES - OVERLAP_BYTES) {
		uint64_t offset = segment->file_offset + done;
		ssize_t length = pread(file->fd, chunk, CHUNK_BYTES, (off_t)offset);
		const char *end = chunk + MAX(length, 0);

		for (const char *at = chunk; !has_build_number(version) &&
					     (at = memmem(at, end - at, BANNER, strlen(BANNER)));) {
			struct version found;

			at += strlen(BANNER);
			read_version(file, offset + (at - chunk), &found);
			if (strspn(found.text, "0123456789"))
				*version = found;
		}
	}
	free(chunk);
}

static void identify_elf(const struct file *file, const struct kernel *kernel,
			 struct kernel_identity *identity, struct version *version)
{
	identity->is_32_bit = kernel->header[EI_CLASS] != ELFCLASS64;
	identity->image_offset = kernel->segments[0].file_offset;
	identity->image_bytes = kernel->segments[0].file_bytes;
	for (unsigned i = 0; i < kernel->nr_segments; i++)
		search_banner(file, &kernel->segments[i], version);
}

static void identify_bzimage(const struct file *file, const struct kernel *kernel,
			     struct kernel_identity *identity, struct version *version)
{
	struct setup_header header;

	memcpy(&header, kernel->header + offsetof(struct boot_params, hdr), sizeof(header));
	identity->is_32_bit = !(header.xloadflags & XLF_KERNEL_64);
	identity->image_offset = kernel->segments[0].file_offset + header.payload_offset;
	identity->image_bytes =
		MIN(header.payload_length, excess(file->size_bytes, identity->image_offset));
	read_version(file, VERSION_BASE + header.kernel_version, version);
}

static int identify(const char *path, struct kernel_identity *identity, struct version *version,
		    struct error *error)
{
	struct kernel kernel;
	struct file file;
	int ret = kernel_open(&file, path, error);

	if (ret)
		return ret;
	ret = kernel_parse(&file, &kernel, error);
	*identity = (struct kernel_identity){ .lacks_pvh = kernel.lacks_pvh };
	if (kernel.is_linux && (!ret || kernel.lacks_pvh))
		ret = 0;
	else if (!ret)
		ret = fail(error, ENOEXEC, "it is not 64-bit Linux, which commands need");
	if (ret)
		error_prefix(error, path);
	else if (memcmp(kernel.header, ELFMAG, SELFMAG) != 0)
		identify_bzimage(&file, &kernel, identity, version);
	else
		identify_elf(&file, &kernel, identity, version);
	close(file.fd);
	return ret;
}

int kernel_identify(const char *path, struct kernel_identity *identity, struct error *error)
{
	struct version version = { "" };
	int ret = identify(path, identity, &version, error);

	if (!ret)
		memcpy(identity->release, version.text, strspn(version.text, RELEASE_CHARACTERS));
	return ret;
}

bool kernel_builds_differ(const char *path, const char *other)
{
	struct version a = { "" }, b = { "" };
	struct kernel_identity unused;
	struct error ignored;

	return !identify(path, &unused, &a, &ignored) && !identify(other, &unused, &b, &ignored) &&
	       has_build_number(&a) && has_build_number(&b) &&
	       strcmp(strstr(a.text, " #"), strstr(b.text, " #")) != 0;
}
