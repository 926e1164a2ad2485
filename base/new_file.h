/*
 * Atomic replacement of a file. The new file gets its name only once it is complete and on the
 * disk. Its mode is 0600.
 */
#ifndef BASE_NEW_FILE_H
#define BASE_NEW_FILE_H

#include "base/file.h"

/* The prefix of the temporary name of an unfinished file. */
#define NEW_FILE_DRAFT ".buddyvm-"

struct new_file {
	int fd;
	const char *path;
	char *directory;
	char *draft; /* its temporary name; NULL while it is unnamed (O_TMPFILE) */
};

/* Call new_file_close() even if opening fails. */
int new_file_open(struct new_file *file, const char *path, struct error *error);
int new_file_commit(struct new_file *file, struct error *error);
/* Closes the file, and removes it unless it has been committed. */
void new_file_close(struct new_file *file);
/* Replaces a file with this text: opens, writes, commits and closes. */
int new_file_put(const char *path, const char *text, struct error *error);

#endif
