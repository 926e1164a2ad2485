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

static void read_word(const struct file *file, uint64_t offset, char *word, size_t size)
{
	memset(word, 0, size);
	if (pread(file->fd, word, size - 1, (off_t)offset) > 0)
		word[strspn(word, RELEASE_CHARACTERS)] = '\0';
}

/* An ELF kernel names its release only in the banner that it prints first. */
static void search_banner(const struct file *file, const struct kernel_segment *segment,
			  char *release, size_t size)
{
	char *chunk = must(malloc(CHUNK_BYTES));

	for (uint64_t done = 0; !*release && done < segment->file_bytes;
	     done += CHUNK_BYTES - OVERLAP_BYTES) {
		ssize_t length = pread(file->fd, chunk, CHUNK_BYTES, segment->file_offset + done);
		const char *found = memmem(chunk, MAX(length, 0), BANNER, strlen(BANNER));

		if (found)
			read_word(file,
				  segment->file_offset + done + (found - chunk) + strlen(BANNER),
				  release, size);
	}
	free(chunk);
}

static int identify(const struct file *file, char *release, size_t size, struct error *error)
{
	struct setup_header header;
	struct kernel kernel;
	int ret = kernel_parse(file, &kernel, error);

	if (ret)
		return ret;

	bool is_elf = !memcmp(kernel.header, ELFMAG, SELFMAG);

	memcpy(&header, kernel.header + offsetof(struct boot_params, hdr), sizeof(header));
	if (!kernel.is_linux ||
	    (is_elf ? kernel.header[EI_CLASS] != ELFCLASS64 : !(header.xloadflags & XLF_KERNEL_64)))
		return fail(error, ENOEXEC, "it is not 64-bit Linux, which commands need");
	*release = '\0';
	if (!is_elf)
		read_word(file, VERSION_BASE + header.kernel_version, release, size);
	for (unsigned i = 0; is_elf && i < kernel.nr_segments; i++)
		search_banner(file, &kernel.segments[i], release, size);
	return 0;
}

int kernel_read_release(const char *path, char *release, size_t size, struct error *error)
{
	struct file file;
	int ret = file_open(&file, path, O_RDONLY, error);

	if (ret)
		return ret;
	ret = identify(&file, release, size, error);
	if (ret)
		error_prefix(error, path);
	close(file.fd);
	return ret;
}
