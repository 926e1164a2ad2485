#include "guest/agent/servers.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <sys/file.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <time.h>

static void insert(struct servers *servers, struct server *server)
{
	struct server **link = &servers->oldest;

	while (*link && (*link)->added_ns <= server->added_ns)
		link = &(*link)->next;
	server->next = *link;
	*link = server;
}

static void read_record(struct servers *servers, const char *id)
{
	int fd = open(PATH("/shares/%s/record", id), O_RDONLY | O_CLOEXEC);
	struct stat status;

	if (fd < 0)
		return;
	if (!fstat(fd, &status) && (size_t)status.st_size > offsetof(struct server, path)) {
		struct server *server = zalloc(sizeof(*server) + status.st_size);

		(void)!read(fd, server, status.st_size);
		insert(servers, server);
	}
	close(fd);
}

void servers_lock(struct servers *servers)
{
	DIR *directory = must(opendir("/shares"));

	*servers = (struct servers){ fcntl(dirfd(directory), F_DUPFD_CLOEXEC, 0), NULL };
	flock(servers->lock_fd, LOCK_EX);
	for (const struct dirent *entry; (entry = readdir(directory));)
		if (entry->d_name[0] != '.')
			read_record(servers, entry->d_name);
	closedir(directory);
}

void servers_unlock(struct servers *servers)
{
	close(servers->lock_fd);
	for (struct server *server; (server = servers->oldest); free(server))
		servers->oldest = server->next;
}

struct server *server_add(struct servers *servers, const struct job *job, const struct share *share)
{
	struct server *server = zalloc(sizeof(*server) + (size_t)(job->nr_shares + 1) * PATH_MAX);
	char *end = stpcpy(server->path, share->path) + 1;
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	server->added_ns = now.tv_sec * UINT64_C(1000000000) + now.tv_nsec;
	server->is_root = share == job->shares && !job->start.kind;
	server->message = share->message;
	server->origin = share->origin;
	for (const struct share *other = job->shares + 1; other < job->shares + job->nr_shares;
	     other++)
		if (other->message.read_only && path_below(other->path, share->path) &&
		    strcmp(other->path, share->path) != 0)
			end = stpcpy(end, other->path) + 1;
	make_directory(SERVER_PATH(server, ""));

	int fd = open(SERVER_PATH(server, "/record"), O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
	bool is_written = write(fd, server, end - (char *)server) == end - (char *)server;

	close(fd);
	insert(servers, server);
	if (is_written && server_refresh(server))
		return server;
	failed("cannot reach %.200s", share->at);
	server_remove(server);
	return NULL;
}

bool server_refresh(struct server *server)
{
	if (!server->is_fresh && !(server->is_fresh = refresh_caches(server))) {
		int code = errno;

		server_remove(server);
		errno = code;
	}
	return server->is_fresh;
}

bool server_use(const struct server *server, struct share *share)
{
	share->server = server->message.server;
	share->lock_fd = open(SERVER_PATH(server, ""), O_RDONLY | O_CLOEXEC);
	return (!flock(share->lock_fd, LOCK_SH) && write_file(SERVER_PATH(server, "/busy"), "")) ||
	       failed("cannot keep track of %.200s", share->at);
}

bool server_is_used(const struct server *server)
{
	int fd = open(SERVER_PATH(server, ""), O_RDONLY | O_CLOEXEC);
	bool is_used = flock(fd, LOCK_EX | LOCK_NB);

	close(fd);
	return is_used;
}

void server_tell(const struct server *server, const char *request)
{
	getxattr(TOP_PATH(server), request, NULL, 0);
}

/* Whether a command has left a bind mount of one of its directories to the guest. */
static bool is_mounted(const struct server *server)
{
	FILE *mounts = fopen("/proc/self/mountinfo", "re");
	bool found = false;
	char *line = NULL;

	/* A line starts with "ID PARENT DEVICE ROOT". */
	for (size_t size = 0; mounts && !found && getline(&line, &size, mounts) > 0;)
		found = strstr(line, " - virtiofs ") &&
			strtoul(strchr(line, '/') + 1, NULL, 10) == server->message.server;
	free(line);
	if (mounts)
		fclose(mounts);
	return found;
}

void server_release(struct server *server)
{
	if (server->is_root && !unlink(SERVER_PATH(server, "/busy")))
		server_tell(server, FS_XATTR_UNUSED);
	else if (!server->is_root && !is_mounted(server))
		server_remove(server);
}

void server_remove(struct server *server)
{
	/* Removing a mount point also takes the mount out of other commands' namespaces. */
	umount2(SERVER_PATH(server, "/root"), MNT_DETACH);
	rmdir(SERVER_PATH(server, "/root"));
	server->is_removed = true;
	if (rmdir(TOP_PATH(server)) && errno == EBUSY && !server->is_root)
		return;
	unlink(SERVER_PATH(server, "/record"));
	unlink(SERVER_PATH(server, "/busy"));
	unlink(SERVER_PATH(server, "/refreshing"));
	unlink(SERVER_PATH(server, "/stale"));
	rmdir(SERVER_PATH(server, ""));
}
