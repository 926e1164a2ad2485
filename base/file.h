/* Opening, locking and reading the files that a user names, and helpers for paths. */
#ifndef BASE_FILE_H
#define BASE_FILE_H

#include "base/error.h"
#include "base/util.h"

struct file {
	int fd;
	uint64_t size_bytes;
};

struct file_id {
	uint64_t device, inode;
};

/*
 * Opens a regular file or a block device, and never waits as opening a FIFO would. After a failure,
 * file->fd is -1.
 */
int file_open(struct file *file, const char *path, int flags, struct error *error);
/* Locks a file. Fails with `remedy` if a guest, a program or a loop device is using it. */
int file_lock(int fd, const char *path, bool to_write, const char *remedy, struct error *error);
/* Creates or empties a file to write to, unless it is in use: a disk, a swap file, another log. */
int file_create(const char *path, int *created, struct error *error);
/* A file's device and inode; zeros if the path is NULL or missing. */
struct file_id file_identify(const char *path);
/* Whether two paths name one file. False if either is NULL or missing. */
bool file_is_same(const char *path, const char *other);
/* The directory that a file is in, and a path from its parts. The caller frees both. */
char *path_directory(const char *path);
char *path_join(const char *directory, const char *name);
/* As path_join(), unless the path is absolute or the directory is NULL. */
char *path_resolve(const char *directory, const char *path);
/* Reads what follows prefix on the first line that starts with it, as in the files of /proc. */
bool file_read_line(const char *path, const char *prefix, char *value, size_t size);
/* These read or write all the bytes, or fail. Reading past the end is -ENODATA. */
int read_at(int fd, void *data, size_t size, uint64_t offset);
int write_at(int fd, const void *data, size_t size, uint64_t offset);
/* Sends data and descriptors over a Unix socket. Returns whether all was sent. */
bool send_descriptors(int socket, const void *data, size_t size, const int *fds, unsigned count);

#endif
