/*
 * Choosing a file server for each of a command's shares. The client brings one for each, but a
 * server that the guest already has comes first: one file must be one inode, or commands would not
 * share its locks and mappings.
 */
#include <errno.h>
#include <sys/mount.h>
#include <sys/stat.h>

#include "guest/agent/servers.h"

/* Each takes a process on the host, and one of the device's sockets. */
#define MAX_UNUSED_ROOTS 16

static char *concatenate(const char *first, const char *second)
{
	char *both = zalloc(strlen(first) + strlen(second) + 1);

	stpcpy(stpcpy(both, first), second);
	return both;
}

static bool mount_overlay(const struct server *server)
{
	unsigned long name = server->message.changes;
	bool is_new = access(CHANGES_PATH(server, ""), F_OK);
	char options[256];

	snprintf(options, sizeof(options),
		 "lowerdir=/host/%u,upperdir=/changes/%lx/upper,workdir=/changes/%lx/work,"
		 "redirect_dir=on,index=off,xino=off",
		 server->message.server, name, name);
	if (!make_directory(CHANGES_PATH(server, "/upper")) ||
	    !make_directory(CHANGES_PATH(server, "/work")) ||
	    !make_directory(SERVER_PATH(server, "/root")) ||
	    mount("overlay", SERVER_PATH(server, "/root"), "overlay", 0, options))
		return failed("cannot mount the root");
	if (is_new && server->is_root)
		accounts_set_up(SERVER_PATH(server, "/root"));
	return true;
}

/* Two overlays must not have one upper directory, so an unused one gives way. */
static bool acquire_root(struct job *job, struct servers *servers)
{
	struct share *share = job->shares;
	struct server *root = NULL;
	unsigned nr_unused = 0;

	for_each_server(server, servers) {
		if (!server->is_root)
			continue;

		bool is_unused = !server_is_used(server);

		if (!root && server->message.key == share->message.key &&
		    (!is_unused || server->origin.view == share->origin.view) &&
		    server_refresh(server))
			root = server;
		else if (is_unused && (server->message.changes == share->message.changes ||
				       ++nr_unused >= MAX_UNUSED_ROOTS))
			server_remove(server);
	}
	if (!root && (!(root = server_add(servers, job, share)) ||
		      (share->message.read_only && !mount_overlay(root)))) {
		if (root)
			server_remove(root);
		return false;
	}
	share->source = must(
		strdup(share->message.read_only ? SERVER_PATH(root, "/root") : TOP_PATH(root)));
	return server_use(root, share);
}

/* Where the server has this path of the host. The caller frees it. */
static char *source_in(const struct server *server, const char *path)
{
	return concatenate(TOP_PATH(server), *path ? path_below(path, server->path) : "");
}

/* The host may have put another directory there since the server started. 0 is none. */
static uint64_t inode_at(char *path)
{
	struct stat status;
	uint64_t inode = lstat(path, &status) ? 0 : status.st_ino;

	free(path);
	return inode;
}

static bool can_serve(struct server *server, const struct share *share, const char *path,
		      uint64_t inode)
{
	/* A container's shares have no paths. */
	if (!*path)
		return server->message.key == share->message.key && server_refresh(server);
	if (server->is_root || server->origin.user != share->origin.user ||
	    !path_below(path, server->path))
		return false;
	if (!share->message.read_only) {
		if (server->message.read_only)
			return false;
		for_each_submount(submount, server)
			if (path_below(path, submount))
				return false;
	}
	return server_refresh(server) && inode_at(source_in(server, path)) == inode;
}

/*
 * Every command must choose alike, so this takes the oldest that can serve the path, and a
 * writable one before any that is read-only. If none can, it takes the share's own.
 */
static struct server *choose(struct servers *servers, const struct job *job,
			     const struct share *share, const char *path, uint64_t inode)
{
	struct server *own = NULL;

	for (unsigned read_only = 0; read_only <= 1; read_only++) {
		for_each_server(server, servers) {
			if (server->message.server == share->message.server)
				own = server;
			if (server->message.read_only == read_only &&
			    can_serve(server, share, path, inode))
				return server;
		}
	}
	return own ? own : server_add(servers, job, share);
}

/* Returns the share in which the command would find this place in the guest. */
static const struct share *share_around(const struct job *job, const char *at)
{
	const struct share *around = job->shares;

	for (const struct share *share = job->shares + 1; share < job->shares + job->nr_shares;
	     share++)
		if (path_below(at, share->at) && strlen(share->at) > strlen(around->at))
			around = share;
	return around;
}

/* Adds a mount to the job, if this directory inside the share has to come from another server. */
static bool acquire_inner(struct job *job, struct servers *servers, const struct share *share,
			  const char *path)
{
	const char *rest = path_below(path, share->path);

	if (!rest)
		return true;

	char *at = concatenate(share->at, rest);
	const struct share *around = share_around(job, at);

	if (around->message.server != share->message.server || !strcmp(around->at, at)) {
		free(at);
		return true;
	}

	uint64_t inode = inode_at(concatenate(share->source, rest));
	struct server *server = inode ? choose(servers, job, share, path, inode) : NULL;

	if (!server || server->message.server == around->server) {
		free(at);
		return server || !inode;
	}
	if (job->nr_shares == ARRAY_SIZE(job->shares)) {
		errno = 0;
		return failed("too many other commands use directories in %.200s", share->at);
	}

	struct share *inner = &job->shares[job->nr_shares++];

	*inner = *share;
	inner->at = at;
	inner->source = source_in(server, path);
	return server_use(server, inner);
}

static bool acquire(struct job *job, struct servers *servers, struct share *share)
{
	struct server *chosen = choose(servers, job, share, share->path, share->origin.inode);

	if (!chosen || !server_use(chosen, share))
		return false;
	share->source = source_in(chosen, share->path);
	for_each_server(server, servers)
		if (!server->is_root && !acquire_inner(job, servers, share, server->path))
			return false;
	for_each_submount(submount, chosen)
		if (!acquire_inner(job, servers, share, submount))
			return false;
	return true;
}

static int compare_paths(const void *a, const void *b)
{
	return strcmp(((const struct share *)a)->path, ((const struct share *)b)->path);
}

static int compare_mount_points(const void *a, const void *b)
{
	return strcmp(((const struct share *)a)->at, ((const struct share *)b)->at);
}

bool shares_acquire(struct job *job)
{
	unsigned count = job->nr_shares;
	struct servers servers;

	if (!count)
		return true;
	servers_lock(&servers);

	bool ok = acquire_root(job, &servers);

	/* An outer directory goes first, so that its server can serve the inner ones. */
	qsort(job->shares + 1, count - 1, sizeof(job->shares[0]), compare_paths);
	for (unsigned i = 1; ok && i < count; i++)
		ok = acquire(job, &servers, &job->shares[i]);
	qsort(job->shares + 1, job->nr_shares - 1, sizeof(job->shares[0]), compare_mount_points);
	if (ok && !job->start.kind && !symlink(job->shares->source, "/next"))
		rename("/next", "/newest");
	servers_unlock(&servers);
	return ok;
}

void shares_release(struct job *job)
{
	struct servers servers;

	servers_lock(&servers);
	for (struct share *share = job->shares; share < job->shares + job->nr_shares; share++) {
		close(share->lock_fd);
		share->lock_fd = -1;
	}
	for_each_server(server, &servers)
		if (!server_is_used(server))
			server_release(server);
	servers_unlock(&servers);
}

void shares_sync(void)
{
	struct servers servers;

	servers_lock(&servers);
	for_each_server(server, &servers)
		if (!server->message.read_only)
			server_tell(server, FS_XATTR_NO_SYNC);
	servers_unlock(&servers);
	sync();
}
