#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <stdarg.h>
#include <sys/stat.h>

#include "guest/agent/agent.h"

static char message[400];

struct path format_path(const char *format, ...)
{
	struct path path;
	va_list arguments;

	va_start(arguments, format);
	vsnprintf(path.text, sizeof(path.text), format, arguments);
	va_end(arguments);
	return path;
}

bool failed(const char *format, ...)
{
	int code = errno;
	va_list arguments;

	va_start(arguments, format);
	vsnprintf(message, sizeof(message), format, arguments);
	va_end(arguments);
	if (code)
		snprintf(message + strlen(message), sizeof(message) - strlen(message), ": %s",
			 strerrordesc_np(code));
	return false;
}

bool lacks(const char *option)
{
	errno = 0;
	return failed(AGENT_LACKS "%s", option);
}

const char *failure(void)
{
	return message;
}

bool write_file(const char *path, const char *text)
{
	int fd = open(path, O_WRONLY | O_CREAT | O_CLOEXEC, 0644);
	bool written = fd >= 0 && write(fd, text, strlen(text)) >= 0;

	if (fd >= 0)
		close(fd);
	return written;
}

bool make_directory(const char *path)
{
	if (!mkdir(path, 0755) || errno == EEXIST)
		return true;

	const char *slash = strrchr(path, '/');

	if (errno != ENOENT || !slash || slash == path)
		return false;

	char *parent = strndup(path, slash - path);
	bool made = parent && make_directory(parent) && (!mkdir(path, 0755) || errno == EEXIST);

	free(parent);
	return made;
}

void make_parent(const char *path)
{
	char *copy = must(strdup(path));

	make_directory(dirname(copy));
	free(copy);
}

bool make_mount_point(const char *target, const char *source)
{
	struct stat status;

	if (stat(source, &status) || S_ISDIR(status.st_mode))
		return make_directory(target);
	if (!access(target, F_OK))
		return true;
	make_parent(target);
	return write_file(target, "");
}

const char *path_below(const char *path, const char *directory)
{
	size_t length = strcmp(directory, "/") ? strlen(directory) : 0;

	if (!*directory || strncmp(path, directory, length) != 0)
		return NULL;
	return !path[length] || path[length] == '/' ? path + length : NULL;
}
