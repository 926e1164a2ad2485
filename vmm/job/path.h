/* A formatted path, returned by value so that it can be an argument. */
#ifndef VMM_JOB_PATH_H
#define VMM_JOB_PATH_H

#include <limits.h>
#include <stdarg.h>
#include <stdio.h>

struct path {
	char text[PATH_MAX];
};

__attribute__((format(printf, 1, 2))) static inline struct path format_path(const char *format, ...)
{
	struct path path;
	va_list arguments;

	va_start(arguments, format);
	vsnprintf(path.text, sizeof(path.text), format, arguments);
	va_end(arguments);
	return path;
}

/* The text lasts until the end of the expression. */
#define PATH(...) (format_path(__VA_ARGS__).text)

#endif
