/* Finding out whether a program is missing because the guest does not see the host's /run. */
#include <libgen.h>
#include <linux/magic.h>
#include <sys/statfs.h>

#include "guest/agent/agent.h"

#define MAX_LINKS 40

static char *join(const char *directory, const char *name)
{
	char *path = zalloc(strlen(directory) + strlen(name) + 2);

	stpcpy(stpcpy(stpcpy(path, strcmp(directory, "/") ? directory : ""), "/"), name);
	return path;
}

/*
 * Like realpath(), for a path that need not exist. is_in_tmpfs is set for the last part that does.
 * Returns NULL if the links never end.
 */
static char *resolve(const char *path, unsigned *nr_links, bool *is_in_tmpfs)
{
	char *real = realpath(path, NULL), target[PATH_MAX] = "";
	struct statfs file_system;

	if (real) {
		*is_in_tmpfs = !statfs(real, &file_system) && file_system.f_type == TMPFS_MAGIC;
		return real;
	}

	const char *directory = dirname(strdupa(path));
	bool is_link = readlink(path, target, sizeof(target) - 1) > 0;

	if (!strcmp(directory, path) || (is_link && ++*nr_links > MAX_LINKS))
		return NULL;
	if (*target == '/')
		return resolve(target, nr_links, is_in_tmpfs);

	char *base = is_link ? join(directory, target) : resolve(directory, nr_links, is_in_tmpfs);

	if (base)
		real = is_link ? resolve(base, nr_links, is_in_tmpfs)
			       : join(base, basename(strdupa(path)));
	free(base);
	return real;
}

static char *run_directory_of(const char *path)
{
	bool is_in_tmpfs = false;
	char *real = resolve(path, &(unsigned){ 0 }, &is_in_tmpfs);

	/* Under a share of that directory, the host's has been searched. */
	if (real && is_in_tmpfs && path_below(dirname(real), "/run"))
		return real;
	free(real);
	return NULL;
}

char *missing_run_directory(const char *program)
{
	const char *variable = getenv("PATH");
	char *rest = strdupa(variable ? variable : ""), *found = NULL;

	if (strchr(program, '/'))
		return run_directory_of(program);
	while (rest && !found) {
		const char *directory = strsep(&rest, ":");
		char *path = join(*directory ? directory : ".", program);

		found = run_directory_of(path);
		free(path);
	}
	return found;
}
