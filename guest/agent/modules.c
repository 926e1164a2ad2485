/*
 * /lib/modules/RELEASE in a command's root. It is set up once, in the overlay's upper directory, so
 * later commands and clones pay nothing, and nothing that the host later puts there shows through.
 * It becomes one of these:
 *
 *  - what the root has there, if that is the kernel's own module directory;
 *  - a link to the kernel's module directory, if that lacks nothing;
 *  - a link to STAND_IN, which has a link to each of that directory's entries, and what it lacks.
 */
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <sys/file.h>
#include <sys/mount.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <sys/utsname.h>

#include "guest/agent/agent.h"

#define PARENT "/lib/modules"
/* It exists in every root that has been set up, even where it stays empty. */
#define STAND_IN_NAME ".buddyvm"
#define STAND_IN PARENT "/" STAND_IN_NAME

/* What a headers package puts in a module directory. */
static const char *const header_links[] = { "build", "source" };

struct setup {
	struct utsname kernel;
	struct modules_origin origin;            /* its directory is empty if there is none */
	char *parent;                            /* PARENT's real path */
	char *headers[ARRAY_SIZE(header_links)]; /* where the root's links led, or NULL */
	struct path place;                       /* PARENT/RELEASE */
};

static bool exists_in(const char *directory, const char *name)
{
	int fd = open(directory, O_PATH | O_CLOEXEC);
	bool exists = !faccessat(fd, name, F_OK, 0);

	close(fd);
	return exists;
}

/* Whether the kernel's directory has, on the host, a path that leads to the one being set up. */
static bool is_in_place(const struct setup *setup)
{
	const char *directory = setup->origin.directory, *name = strrchr(directory, '/');
	char real[PATH_MAX];

	/* The root may have /lib as a link to /usr/lib where the host has not. */
	return name && !strcmp(name + 1, setup->kernel.release) &&
	       realpath(strndupa(directory, name - directory), real) &&
	       !strcmp(real, setup->parent);
}

/* The shares are not mounted yet. */
static bool is_reachable(const struct job *job, const char *directory)
{
	for (const struct share *share = job->shares + 1; share < job->shares + job->nr_shares;
	     share++)
		if (path_below(directory, share->at))
			return true;
	return !access(directory, F_OK);
}

/*
 * Under the same path, the same package on another host or in another root will do. Under another
 * path, as with a kernel inside --root, it must be the same file: a copy may have been changed.
 */
static bool root_has_own(const struct job *job, const struct setup *setup)
{
	const struct modules_origin *origin = &setup->origin;
	struct stat status = { 0 };

	if (!*origin->directory || (!is_in_place(setup) && is_reachable(job, origin->directory)))
		return false;
	stat(PATH("%s/" MODULES_WITNESS, setup->place.text), &status);
	if (status.st_mtime != origin->modified)
		return false;
	/* A file server changes the high bits of inode numbers. */
	return is_in_place(setup) ||
	       (origin->inode && (uint32_t)status.st_ino == (uint32_t)origin->inode);
}

/*
 * Removes an entry of PARENT. Deleting a tree would take a request for each file, so it moves to
 * the overlay's /proc, which a mount always hides.
 */
static bool discard(const struct setup *setup, const char *name)
{
	struct stat status;

	if (lstat(PATH(PARENT "/%s", name), &status))
		return errno == ENOENT;

	int root = open_tree(AT_FDCWD, "/", OPEN_TREE_CLONE | OPEN_TREE_CLOEXEC);
	bool moved = root >= 0 && !renameat(root, PATH(".%s/%s", setup->parent, name), root,
					    PATH("proc/%s", name));

	if (root >= 0)
		close(root);
	return moved;
}

static bool copy_file(int from, int to, const char *name)
{
	int in = openat(from, name, O_RDONLY | O_CLOEXEC);
	ssize_t size = -1;

	unlinkat(to, name, 0);

	int out = openat(to, name, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0644);

	while (out >= 0 && (size = sendfile(out, in, NULL, GIB)) > 0)
		;
	close(in);
	if (out >= 0)
		close(out);
	return !size;
}

/* Copies the index that the client has supplied, if any, and perhaps its links. */
static bool copy_supplied(const char *destination, bool with_links)
{
	DIR *supplied = opendir(AGENT_MODULES);
	int to = open(destination, O_PATH | O_CLOEXEC);
	bool ok = true;

	for (const struct dirent *entry; ok && supplied && (entry = readdir(supplied));) {
		char target[PATH_MAX] = "";

		if (entry->d_type == DT_REG)
			ok = copy_file(dirfd(supplied), to, entry->d_name);
		else if (with_links &&
			 readlinkat(dirfd(supplied), entry->d_name, target, sizeof(target) - 1) > 0)
			ok = !symlinkat(target, to, entry->d_name);
	}
	if (supplied)
		closedir(supplied);
	close(to);
	return ok;
}

/* A link in a directory that only a share will bring cannot be followed yet, and is trusted. */
static bool has_own_link(const struct job *job, const struct setup *setup, const char *name)
{
	const char *directory = setup->origin.directory;
	struct stat status;

	return !is_in_place(setup) && !lstat(PATH(AGENT_MODULES "/%s", name), &status) &&
	       (exists_in(AGENT_MODULES, name) ||
		(access(directory, F_OK) && is_reachable(job, directory)));
}

/* Notes the root's header links for which the kernel's directory has none that works. */
static bool borrow_headers(const struct job *job, struct setup *setup)
{
	bool borrows = false;

	for (size_t i = 0; i < ARRAY_SIZE(header_links); i++) {
		const char *name = header_links[i];
		char *target = realpath(PATH("%s/%s", setup->place.text, name), NULL);

		if (target && !has_own_link(job, setup, name))
			setup->headers[i] = target;
		else
			free(target);
		borrows |= !!setup->headers[i];
	}
	return borrows;
}

static bool fill_stand_in(const struct setup *setup)
{
	/* In that case the supplied links would lead back here. */
	if (!is_in_place(setup) && !copy_supplied(STAND_IN, true))
		return false;
	for (size_t i = 0; i < ARRAY_SIZE(header_links); i++) {
		struct path link = format_path(STAND_IN "/%s", header_links[i]);

		if (!setup->headers[i])
			continue;
		unlink(link.text);
		if (symlink(setup->headers[i], link.text))
			return false;
	}
	return true;
}

static bool has_supplied_index(void)
{
	struct stat status;

	return !lstat(AGENT_MODULES "/modules.dep", &status) && S_ISREG(status.st_mode);
}

static bool set_up(const struct job *job, struct setup *setup)
{
	const char *directory = setup->origin.directory;

	if (!make_directory(PARENT) || !(setup->parent = realpath(PARENT, NULL)) ||
	    !discard(setup, STAND_IN_NAME))
		return false;
	if (root_has_own(job, setup))
		return copy_supplied(setup->place.text, false) && !mkdir(STAND_IN, 0755);

	bool is_whole = !borrow_headers(job, setup) && !has_supplied_index() &&
			!is_in_place(setup) && !access(directory, F_OK);

	return discard(setup, setup->kernel.release) && !mkdir(STAND_IN, 0755) &&
	       (is_whole || fill_stand_in(setup)) &&
	       !symlink(is_whole ? directory : STAND_IN_NAME, setup->place.text);
}

static bool set_up_or_warn(const struct job *job, int errors)
{
	static struct setup setup;
	int origin = open(AGENT_MODULES_ORIGIN, O_RDONLY | O_CLOEXEC);

	(void)!read(origin, &setup.origin, sizeof(setup.origin));
	close(origin);
	uname(&setup.kernel);
	setup.place = format_path(PARENT "/%s", setup.kernel.release);
	if (set_up(job, &setup))
		return true;
	dprintf(errors, "buddyvm: warning: %s may not be this kernel's own: %s\n", setup.place.text,
		errno == EXDEV ? "replacing it needs CONFIG_TMPFS_XATTR" : strerrordesc_np(errno));
	return false;
}

void modules_offer(const struct job *job, int errors)
{
	int done = open(PATH("changes/%lx/modules", job->shares->message.changes),
			O_WRONLY | O_CREAT | O_CLOEXEC, 0600);

	/* Of commands that start together, the others wait for the first. */
	flock(done, LOCK_EX);
	if (lseek(done, 0, SEEK_END) <= 0 && set_up_or_warn(job, errors))
		(void)!ftruncate(done, 1);
	close(done);
}

const char *modules_find_problem(void)
{
	struct utsname kernel;
	struct stat status;

	uname(&kernel);

	struct path place = format_path(PARENT "/%s", kernel.release);
	struct path witness = format_path("%s/" MODULES_WITNESS, place.text);
	bool dangles = !lstat(witness.text, &status) && access(witness.text, F_OK);

	if (access(STAND_IN, F_OK) || dangles || !exists_in(place.text, "modules.dep"))
		return "its modules or their index are not in /lib/modules; name their directory "
		       "with --modules, and under --root also with --share";
	return NULL;
}
