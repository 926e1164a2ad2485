#include "vmm/boot/find.h"

#include <elf.h>
#include <fcntl.h>
#include <glob.h>
#include <sys/stat.h>
#include <sys/utsname.h>
#include <unistd.h>

#include "vmm/boot/loader.h"
#include "vmm/boot/release.h"

#define COMPARED_BYTES (64 * KIB)
#define MAX_NAMED 3

/* A file that the user may not read is the last choice, and opening it gives the remedy. */
static int find_running(char **path, struct error *error)
{
	static const char *const places[][2] = {
		{ "/boot/vmlinuz-", "" },
		{ "/lib/modules/", "/vmlinuz" },
		{ "/usr/lib/modules/", "/vmlinuz" },
		{ "/boot/kernel-", "" },
	};
	struct utsname host;

	uname(&host);
	for (size_t i = 0; i < ARRAY_SIZE(places); i++) {
		char place[sizeof(host.release) + 32];

		snprintf(place, sizeof(place), "%s%s%s", places[i][0], host.release, places[i][1]);

		bool is_readable = !faccessat(AT_FDCWD, place, R_OK, AT_EACCESS);

		if (is_readable || (errno == EACCES && !*path)) {
			free(*path);
			*path = must(strdup(place));
		}
		if (is_readable)
			break;
	}
	if (!*path)
		return fail(error, ENOENT,
			    "the host runs Linux %s, but has neither /boot/vmlinuz-%s nor "
			    "/lib/modules/%s/vmlinuz; give --kernel FILE or DIR",
			    host.release, host.release, host.release);
	return 0;
}

/* Tells a kernel from its signature or checksum. One that is damaged or unreadable counts. */
static bool may_be_kernel(const char *path)
{
	char header[KERNEL_HEADER_BYTES] = "";
	struct error ignored;
	struct file file;
	int ret = file_open(&file, path, O_RDONLY, &ignored);

	if (ret)
		return ret == -EACCES;
	(void)!pread(file.fd, header, sizeof(header), 0);
	close(file.fd);
	return !memcmp(header, ELFMAG, SELFMAG) ||
	       !memcmp(header + BZIMAGE_MAGIC_OFFSET, BZIMAGE_MAGIC, strlen(BZIMAGE_MAGIC));
}

/* A package may have links to its kernel, and a copy among the modules. */
static bool is_duplicate(const char *path, const char *other)
{
	if (file_is_same(path, other))
		return true;

	char *ours = zalloc(2 * COMPARED_BYTES), *theirs = ours + COMPARED_BYTES;
	struct file a = { .fd = -1 }, b = { .fd = -1 };
	struct error ignored;
	bool is_same = !file_open(&a, path, O_RDONLY, &ignored) &&
		       !file_open(&b, other, O_RDONLY, &ignored) && a.size_bytes == b.size_bytes;

	for (uint64_t done = 0; is_same && done < a.size_bytes; done += COMPARED_BYTES) {
		size_t size = MIN(a.size_bytes - done, COMPARED_BYTES);

		is_same = !read_at(a.fd, ours, size, done) && !read_at(b.fd, theirs, size, done) &&
			  !memcmp(ours, theirs, size);
	}
	close_fd(a.fd);
	close_fd(b.fd);
	free(ours);
	return is_same;
}

/* Moves the distinct kernels to the front of the paths, and returns their number. */
static size_t select_kernels(char **paths, size_t nr_paths)
{
	size_t count = 0;

	for (size_t i = 0; i < nr_paths; i++) {
		char *path = paths[i];
		bool is_new = may_be_kernel(path);

		for (size_t kept = 0; is_new && kept < count; kept++)
			is_new = !is_duplicate(path, paths[kept]);
		if (is_new) {
			paths[i] = paths[count];
			paths[count++] = path;
		}
	}
	return count;
}

static int several(const char *directory, char **paths, size_t count, struct error *error)
{
	char names[MAX_NAMED * 128] = "", *end = names;

	for (size_t i = 0; i < MIN(count, MAX_NAMED); i++) {
		const char *name = paths[i] + strlen(directory);

		end += sprintf(end, "%s%.120s", i ? ", " : "", name + strspn(name, "/"));
	}
	return fail(error, EINVAL, "%.400s has several kernels (%s%s); give --kernel one of them",
		    directory, names, count > MAX_NAMED ? ", ..." : "");
}

static int stops_search(const char *path, int code)
{
	(void)path;
	return code == EACCES;
}

/* Leaves *path alone if no kernel matches the pattern. */
static int find_matching(const char *directory, const char *pattern, char **path,
			 struct error *error)
{
	char *whole = zalloc(2 * strlen(directory) + strlen(pattern) + 2), *end = whole;
	glob_t found = { 0 };
	int ret = 0;

	for (const char *c = directory; *c; *end++ = *c++)
		if (strchr("\\*?[]{},", *c))
			*end++ = '\\';
	stpcpy(stpcpy(end, end[-1] == '/' ? "" : "/"), pattern);
	if (glob(whole, GLOB_BRACE, stops_search, &found) == GLOB_ABORTED)
		ret = fail(error, EACCES,
			   "cannot search all of %s for a kernel: Permission denied; make its "
			   "directories readable with 'chmod a+rx', or name the kernel's file",
			   directory);

	size_t count = ret ? 0 : select_kernels(found.gl_pathv, found.gl_pathc);

	if (count == 1)
		*path = must(strdup(found.gl_pathv[0]));
	if (count > 1)
		ret = several(directory, found.gl_pathv, count, error);
	globfree(&found);
	free(whole);
	return ret;
}

/* After `make vmlinux`, or a build that failed at its end, bzImage is the previous kernel. */
static int check_current(const char *tree, const char *bzimage, struct error *error)
{
	char *vmlinux = path_join(tree, "vmlinux");
	struct stat packed, linked;
	bool is_stale = !stat(bzimage, &packed) && !stat(vmlinux, &linked) &&
			linked.st_mtime >= packed.st_mtime &&
			kernel_builds_differ(bzimage, vmlinux);

	free(vmlinux);
	if (is_stale)
		return fail(error, ESTALE,
			    "the bzImage in %s is from an older build than its vmlinux; run "
			    "'make bzImage', or give --kernel one of the two files",
			    tree);
	return 0;
}

static int find_in(const char *directory, char **path, struct error *error)
{
	/* A vmlinux comes last: it is often a second form of the same kernel, and may lack PVH. */
	static const char *const patterns[] = {
		"arch/x86/boot/bzImage",
		"{{,boot/}{vmlinuz*,bzImage*},{,usr/}lib/modules/*/vmlinuz}",
		"{,boot/}vmlinux{,-[0-9]*}",
	};

	for (size_t i = 0; i < ARRAY_SIZE(patterns); i++) {
		int ret = find_matching(directory, patterns[i], path, error);

		if (ret || *path)
			return ret || i ? ret : check_current(directory, *path, error);
	}
	return fail(error, ENOENT,
		    "%s is a directory with no kernel: no x86 image is at arch/x86/boot/bzImage, "
		    "vmlinux, boot/vmlinuz* or lib/modules/*/vmlinuz; build or unpack one there",
		    directory);
}

int kernel_find(char **path, struct error *error)
{
	char *directory = *path;
	struct stat status;

	if (!directory)
		return find_running(path, error);
	if (stat(directory, &status) || !S_ISDIR(status.st_mode))
		return 0;
	*path = NULL;

	int ret = find_in(directory, path, error);

	free(directory);
	return ret;
}
