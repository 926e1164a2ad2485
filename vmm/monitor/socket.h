/* The monitor's socket in the file system. Its path may be longer than a socket address holds. */
#ifndef VMM_MONITOR_SOCKET_H
#define VMM_MONITOR_SOCKET_H

#include <stdatomic.h>
#include <sys/types.h>

#include "base/error.h"
#include "base/util.h"

struct listener {
	const char *path;
	int fd, directory; /* negative without a socket */
	char hidden_name[32];
	ino_t inode;
	_Atomic bool published;
};

int socket_connect(const char *path, int *fd, struct error *error);

/* Listens under a hidden name. Replaces a stale socket, but no live one and no other file. */
int listener_open(struct listener *listener, const char *path, struct error *error);
/* Makes the socket appear at its path, ready to accept. */
int listener_publish(struct listener *listener, struct error *error);
/* Removes the path, unless another socket has taken it since. */
void listener_withdraw(struct listener *listener);
void listener_close(struct listener *listener);

#endif
