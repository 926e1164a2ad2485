/* A file that takes another's name only once it is whole and on the disk. Its mode is 0600. */
#ifndef BASE_NEW_FILE_H
#define BASE_NEW_FILE_H

#include "base/file.h"

/* How the name of an unfinished one starts. */
#define NEW_FILE_DRAFT ".buddyvm-"

struct new_file {
	int fd;
	const char *path;
	char *directory;
	char *draft; /* its name meanwhile; NULL while it has none, so that a crash leaves nothing
		      */
};

/* Close it even if this fails. */
int new_file_open(struct new_file *file, const char *path, struct error *error);
int new_file_commit(struct new_file *file, struct error *error);
/* Removes it unless it has been committed. */
void new_file_close(struct new_file *file);
/* All three at once. */
int new_file_put(const char *path, const char *text, struct error *error);

#endif
