/*
 * The file servers that the guest has. Each has a directory, /shares/ID, with a record of what it
 * serves. A command holds a shared lock on that directory while it uses the server, so that even a
 * supervisor that is killed lets go. A lock on /shares guards all else.
 *
 * Empty files beside the record are flags: "busy" until a root has been told that it is unused, and
 * those of refresh.c.
 *
 * A share's server is released when its last command ends. A root's stays, with its overlay and
 * the pages that the guest has read.
 */
#ifndef GUEST_AGENT_SERVERS_H
#define GUEST_AGENT_SERVERS_H

#include "devices/virtio/fs_protocol.h"
#include "guest/agent/agent.h"

#define TOP_PATH(of) PATH("/host/%u", (of)->message.server)
#define SERVER_PATH(of, rest) PATH("/shares/%u" rest, (of)->message.server)
#define CHANGES_PATH(of, rest) PATH("/changes/%lx" rest, (of)->message.changes)

struct server {
	struct server *next;
	bool is_fresh, is_removed; /* since the lock was taken */
	bool is_root;              /* of a command that is not a container's */
	uint64_t added_ns;
	struct share_message message;
	struct origin_message origin;
	/* On the host. The read-only submounts follow, each after a NUL, and then an empty one. */
	char path[];
};

struct servers {
	int lock_fd;
	struct server *oldest;
};

#define for_each_server(each, servers)                                                             \
	for (struct server * (each) = (servers)->oldest; (each); (each) = (each)->next)            \
		if (!(each)->is_removed)

#define for_each_submount(each, of)                                                                \
	for (const char *(each) = strchr((of)->path, '\0') + 1; *(each); (each) += strlen(each) + 1)

/* Takes the lock, and reads the records. The functions below need it. */
void servers_lock(struct servers *servers);
void servers_unlock(struct servers *servers);

/* Takes on the server that the client has brought for this share. NULL if that fails. */
struct server *server_add(struct servers *servers, const struct job *job,
			  const struct share *share);
/* Brings the guest's caches up to date. Removes the server, and returns false, if it has gone. */
bool server_refresh(struct server *server);
bool server_use(const struct server *server, struct share *share);
bool server_is_used(const struct server *server);
/* For a server that no command uses. */
void server_release(struct server *server);
/* A server that still has an open file stays, and ends by itself once that is closed. */
void server_remove(struct server *server);
/* Sends one of the FS_XATTR_ requests that have no answer. */
void server_tell(const struct server *server, const char *request);

/* refresh.c. Returns false if the server does not answer. */
bool refresh_caches(const struct server *server);

#endif
