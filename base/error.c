#include "base/error.h"

#include <stdarg.h>
#include <string.h>

void error_set(struct error *error, int code, const char *format, ...)
{
	int saved_errno = errno;
	va_list args;

	va_start(args, format);
	vsnprintf(error->text, sizeof(error->text), format, args);
	va_end(args);
	if (code) {
		size_t used = strlen(error->text);

		snprintf(error->text + used, sizeof(error->text) - used, ": %s",
			 strerrordesc_np(code));
	}
	/* Messages quote the user's text, and must stay one line that is safe for a terminal. */
	for (char *c = error->text; *c; c++)
		if ((unsigned char)*c < ' ' || *c == 0x7f)
			*c = '?';
	errno = saved_errno;
}

void error_prefix(struct error *error, const char *context)
{
	struct error cause = *error;

	error_set(error, 0, "%.200s: %s", context, cause.text);
}
