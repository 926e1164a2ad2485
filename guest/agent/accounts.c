/*
 * A client that is not root cannot read the host's shadow files or its sudoers, without which
 * useradd, su and sudo fail. The guest gets its own, in which every account is locked.
 */
#include <errno.h>
#include <fcntl.h>

#include "guest/agent/agent.h"

static bool is_unreadable(int etc, const char *name)
{
	int fd = openat(etc, name, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC);

	if (fd < 0)
		return errno == EACCES;
	close(fd);
	return false;
}

static FILE *open_in(int etc, const char *name, int flags)
{
	int fd = openat(etc, name, flags | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC);

	return fd < 0 ? NULL : fdopen(fd, flags == O_RDONLY ? "r" : "w");
}

/* Gives each name in `list` a line in `shadow`. */
static void lock_all(int etc, const char *list, const char *shadow, const char *fields)
{
	FILE *names = open_in(etc, list, O_RDONLY);
	FILE *locked = names ? open_in(etc, shadow, O_WRONLY | O_TRUNC) : NULL;
	char *line = NULL;

	for (size_t size = 0; locked && getline(&line, &size, names) > 0;)
		if (strchr(line, ':'))
			fprintf(locked, "%.*s:*%s\n", (int)strcspn(line, ":"), line, fields);
	free(line);
	if (locked)
		fclose(locked);
	if (names)
		fclose(names);
}

void accounts_set_up(const char *root)
{
	int etc = open(PATH("%s/etc", root), O_PATH | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
	FILE *sudoers;

	if (is_unreadable(etc, "shadow")) {
		lock_all(etc, "passwd", "shadow", ":::::::");
		if (is_unreadable(etc, "gshadow"))
			lock_all(etc, "group", "gshadow", "::");
		if (is_unreadable(etc, "sudoers") &&
		    (sudoers = open_in(etc, "sudoers", O_WRONLY | O_TRUNC))) {
			fputs("root ALL=(ALL:ALL) ALL\n", sudoers);
			fclose(sudoers);
		}
	}
	close(etc);
}
