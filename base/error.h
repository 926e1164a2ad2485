/*
 * Error reporting. Failure travels as a negative errno, with one line for the user in a struct
 * error.
 */
#ifndef BASE_ERROR_H
#define BASE_ERROR_H

#include <errno.h>
#include <stdio.h>

struct error {
	char text[1024];
};

/* fail() and fail_errno() record the message and evaluate to the negative errno. */
#define fail(error, code, ...) (error_set((error), 0, __VA_ARGS__), -(code))
#define fail_errno(error, ...) (error_set((error), errno, __VA_ARGS__), negative_errno())

/* Appends the text of code unless it is 0, and leaves errno alone. */
void error_set(struct error *error, int code, const char *format, ...)
	__attribute__((format(printf, 3, 4)));
/* Puts context, such as a file's name, and a colon in front of the message. */
void error_prefix(struct error *error, const char *context);

static inline int negative_errno(void)
{
	int code = -errno;

	return code < 0 ? code : -EIO;
}

#endif
