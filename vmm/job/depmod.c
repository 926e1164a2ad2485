#include "vmm/job/depmod.h"

#include <fcntl.h>
#include <fts.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>
#include <xxhash.h>

#include "base/thread.h"
#include "vmm/job/path.h"

#define STATUS_NOT_FOUND 127

/* What depmod reads besides the modules. */
#define LISTS "modules.order\nmodules.builtin\nmodules.builtin.modinfo\n"

/* What kmod's and busybox's modprobe read. Not every version of depmod writes them all. */
static const char *const outputs[] = {
	"modules.dep",         "modules.dep.bin",           "modules.alias",   "modules.alias.bin",
	"modules.builtin.bin", "modules.builtin.alias.bin", "modules.softdep", "modules.weakdep",
	"modules.symbols.bin", "modules.devname",
};

/* A file in the cache is this header, and then the outputs. A missing output has the size -1. */
struct header {
	uint64_t stamp;
	int64_t sizes[ARRAY_SIZE(outputs)];
};

struct indexer {
	const struct modules *modules;
	char *inputs; /* paths within the modules' directory, with a NUL after each */
	size_t inputs_size, nr_modules;
	char cache[PATH_MAX / 2];
	struct error *error;
};

#define for_each_input(input, indexer)                                                             \
	for (const char *(input) = (indexer)->inputs;                                              \
	     (input) < (indexer)->inputs + (indexer)->inputs_size; (input) += strlen(input) + 1)

static void list_inputs(struct indexer *indexer)
{
	char *files = modules_list(indexer->modules);

	for (const char *line = files; (line = strchr(line, '\n')); line++)
		indexer->nr_modules++;
	if (asprintf(&indexer->inputs, LISTS "%s", files) < 0)
		abort();
	free(files);
	indexer->inputs_size = strlen(indexer->inputs);
	for (char *end = indexer->inputs; (end = strchr(end, '\n'));)
		*end++ = '\0';
}

/* Changes when an input is added, removed or written. */
static uint64_t stamp_inputs(const struct indexer *indexer)
{
	int directory = open(indexer->modules->directory, O_PATH | O_CLOEXEC);
	uint64_t stamp = XXH64(indexer->inputs, indexer->inputs_size, 0);

	for_each_input(input, indexer)
	{
		struct stat status = { 0 };

		fstatat(directory, input, &status, 0);

		const uint64_t traits[] = { status.st_ino, status.st_size, status.st_ctim.tv_sec,
					    status.st_ctim.tv_nsec };

		stamp = XXH64(traits, sizeof(traits), stamp);
	}
	close_fd(directory);
	return stamp;
}

static void make_parents(const char *path, mode_t mode)
{
	char *copy = must(strdup(path));

	for (char *slash = copy; (slash = strchr(slash + 1, '/')); *slash = '/') {
		*slash = '\0';
		mkdir(copy, mode);
	}
	free(copy);
}

/* An index says what a guest loads as root, so no other user may be able to plant one. */
static bool try_cache(struct indexer *indexer, const char *base, const char *rest)
{
	struct stat status;

	/*
	 * Under sudo, HOME may be another user's, in which root should leave nothing. A sticky
	 * directory protects only its own entries.
	 */
	if (!base || *base != '/')
		return false;
	if (!stat(base, &status) &&
	    (status.st_mode & S_ISVTX ? !!strchr(rest, '/') : status.st_uid != geteuid()))
		return false;
	snprintf(indexer->cache, sizeof(indexer->cache), "%s/%s", base, rest);
	make_parents(PATH("%s/", indexer->cache), 0700);
	return !lstat(indexer->cache, &status) && S_ISDIR(status.st_mode) &&
	       status.st_uid == geteuid() && !(status.st_mode & (S_IWGRP | S_IWOTH)) &&
	       !access(indexer->cache, W_OK);
}

static uint64_t key_of(const struct indexer *indexer)
{
	const char *directory = indexer->modules->directory;

	return XXH64(directory, strlen(directory), 0);
}

/* Each module directory has one file. Its lock makes clients that start together share a depmod. */
static int open_cache_file(struct indexer *indexer, int *fd)
{
	struct path fallback = format_path("buddyvm-depmod-%u", geteuid());

	if (!try_cache(indexer, getenv("XDG_CACHE_HOME"), "buddyvm/depmod") &&
	    !try_cache(indexer, getenv("HOME"), ".cache/buddyvm/depmod") &&
	    !try_cache(indexer, getenv("TMPDIR"), fallback.text) &&
	    !try_cache(indexer, "/tmp", fallback.text))
		return fail(indexer->error, EACCES,
			    "no directory can hold their index; set XDG_CACHE_HOME to your own");
	*fd = open(PATH("%s/%016lx", indexer->cache, key_of(indexer)),
		   O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);
	if (*fd < 0 || flock(*fd, LOCK_EX))
		return fail_errno(indexer->error, "cannot keep their index in %s", indexer->cache);
	return 0;
}

/* The link leads into the modules' directory, which a guest may be changing. */
static bool has_linked_parent(const char *staged, const char *input)
{
	struct stat status;

	for (const char *slash = input; (slash = strchr(slash, '/')); slash++)
		if (!lstat(PATH("%s/%.*s", staged, (int)(slash - input), input), &status) &&
		    S_ISLNK(status.st_mode))
			return true;
	return false;
}

static int link_inputs(const struct indexer *indexer, const char *staged)
{
	make_parents(PATH("%s/", staged), 0700);
	for_each_input(input, indexer)
	{
		struct path from = format_path("%s/%s", indexer->modules->directory, input),
			    to = format_path("%s/%s", staged, input);

		if (strstr(PATH("/%s", input), "/../") || access(from.text, F_OK) ||
		    has_linked_parent(staged, input) || !symlink(from.text, to.text))
			continue;
		make_parents(to.text, 0700);
		if (symlink(from.text, to.text) && errno != EEXIST)
			return fail_errno(indexer->error, "cannot write in %s", indexer->cache);
	}
	return 0;
}

static int run_depmod(const struct indexer *indexer, const char *base)
{
	/* A user's PATH often lacks the last two. */
	static const char *const programs[] = { "depmod", "/sbin/depmod", "/usr/sbin/depmod" };
	int output = memfd_create("depmod", MFD_CLOEXEC), status = 0, ret = 0;
	pid_t pid = output < 0 ? -1 : fork();
	char text[200] = "";

	if (!pid) {
		dup2(output, STDOUT_FILENO);
		dup2(output, STDERR_FILENO);
		for (size_t i = 0; i < ARRAY_SIZE(programs); i++)
			execlp(programs[i], "depmod", "-b", base, indexer->modules->release, NULL);
		_exit(STATUS_NOT_FOUND);
	}
	/* If the caller ignores SIGCHLD the status is lost, and only the index is judged. */
	if (pid < 0 || (waitpid(pid, &status, 0) < 0 && errno != ECHILD)) {
		ret = fail_errno(indexer->error, "cannot run depmod");
	} else if (WIFEXITED(status) && WEXITSTATUS(status) == STATUS_NOT_FOUND) {
		ret = fail(indexer->error, ENOENT, "depmod was not found; install kmod");
	} else if (status) {
		(void)!pread(output, text, sizeof(text) - 1, 0);
		ret = fail(indexer->error, EIO, "depmod failed%s%.*s", *text ? ": " : "",
			   (int)strcspn(text, "\n"), text);
	}
	close_fd(output);
	return ret;
}

/* The header comes last, so that an index whose writing was interrupted is never used. */
static int store_outputs(const struct indexer *indexer, const char *staged, uint64_t stamp, int fd)
{
	struct header header = { .stamp = stamp };
	off_t end = sizeof(header);
	bool written = !ftruncate(fd, 0);

	for (size_t i = 0; written && i < ARRAY_SIZE(outputs); i++) {
		struct error ignored;
		struct blob file;

		header.sizes[i] = -1;
		if (unpack_file(PATH("%s/%s", staged, outputs[i]), &file, &ignored))
			continue;
		header.sizes[i] = (int64_t)file.size;
		written = pwrite(fd, file.bytes, file.size, end) == header.sizes[i];
		end += header.sizes[i];
		free(file.bytes);
	}
	/* depmod passes over modules whose compression it was built without, and still succeeds. */
	if (written && indexer->nr_modules && header.sizes[0] <= 0)
		return fail(indexer->error, ENOEXEC,
			    "this host's depmod can read none of them; are they compressed?");
	if (!written || pwrite(fd, &header, sizeof(header), 0) != sizeof(header))
		return fail_errno(indexer->error, "cannot keep their index in %s", indexer->cache);
	return 0;
}

static void remove_tree(char *path)
{
	FTS *tree = must(
		fts_open((char *[]){ path, NULL }, FTS_PHYSICAL | FTS_NOCHDIR | FTS_NOSTAT, NULL));

	for (const FTSENT *entry; (entry = fts_read(tree));)
		if (entry->fts_info != FTS_D)
			remove(entry->fts_accpath);
	fts_close(tree);
}

static int make_index(const struct indexer *indexer, uint64_t stamp, int fd)
{
	struct path base = format_path("%s/%016lx.tmp", indexer->cache, key_of(indexer));

	remove_tree(base.text); /* what an interrupted client has left */
	if (mkdir(base.text, 0700))
		return fail_errno(indexer->error, "cannot write in %s", indexer->cache);

	struct path staged = format_path("%s/lib/modules/%s", base.text, indexer->modules->release);
	int ret = link_inputs(indexer, staged.text);

	if (!ret)
		ret = run_depmod(indexer, base.text);
	if (!ret)
		ret = store_outputs(indexer, staged.text, stamp, fd);
	remove_tree(base.text);
	return ret;
}

/* Returns the outputs' bytes, or NULL unless the file is whole and has this stamp. */
static char *load_index(int fd, uint64_t stamp, struct header *header)
{
	struct stat status;
	int64_t size = 0;

	if (fstat(fd, &status) || pread(fd, header, sizeof(*header), 0) != sizeof(*header) ||
	    header->stamp != stamp)
		return NULL;
	for (size_t i = 0; i < ARRAY_SIZE(outputs); i++) {
		if (header->sizes[i] > status.st_size)
			return NULL;
		size += MAX(header->sizes[i], 0);
	}

	char *bytes = malloc(size + 1);

	if (bytes && pread(fd, bytes, size + 1, sizeof(*header)) == size)
		return bytes;
	free(bytes);
	return NULL;
}

int depmod_index(const struct modules *modules,
		 void (*take)(void *context, const char *name, const void *data, size_t size),
		 void *context, struct error *error)
{
	struct indexer indexer = { modules, .error = error };
	struct header header;
	char *bytes = NULL;
	int fd = -1;

	/* The release comes from the kernel's image, and becomes a path and an argument. */
	if (*modules->release < '0' || *modules->release > '9')
		return fail(error, EINVAL, "the kernel's release is not known");
	list_inputs(&indexer);

	uint64_t stamp = stamp_inputs(&indexer);
	int ret = open_cache_file(&indexer, &fd);

	if (!ret && !(bytes = load_index(fd, stamp, &header))) {
		ret = make_index(&indexer, stamp, fd);
		if (!ret && !(bytes = load_index(fd, stamp, &header)))
			ret = fail(error, EIO, "cannot read their index in %s", indexer.cache);
	}
	for (size_t i = 0, offset = 0; bytes && i < ARRAY_SIZE(outputs); i++) {
		if (header.sizes[i] < 0)
			continue;
		take(context, outputs[i], bytes + offset, header.sizes[i]);
		offset += header.sizes[i];
	}
	free(bytes);
	free(indexer.inputs);
	close_fd(fd);
	/* A kernel with everything built in loses nothing. */
	return indexer.nr_modules ? ret : 0;
}
