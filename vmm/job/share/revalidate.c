/* Finding what the host has changed among the files that the guest knows. */
#include <fcntl.h>
#include <limits.h>
#include <unistd.h>

#include "vmm/job/share/server.h"

#define MAX_LIST_BYTES (16 * MIB)
/* The agent puts a directory of its own in front. */
#define MAX_PATH_BYTES (PATH_MAX - 128)

static void report(struct server *server, const struct node *node, enum fs_change change)
{
	char record[MAX_PATH_BYTES] = "", *end = record + sizeof(record), *start = end - 1;

	for (; node->parent && strlen(node->name) + 2 <= (size_t)(start - record);
	     node = node->parent) {
		start -= strlen(node->name);
		memcpy(start, node->name, strlen(node->name));
		*--start = '/';
	}
	if (server->changes.used > MAX_LIST_BYTES)
		return;
	if (node->parent || server->changes.used + (end - start) >= MAX_LIST_BYTES)
		change = FS_CHANGE_TOO_MUCH;
	*--start = (char)change;
	codec_bytes(&server->changes, start, end - start);
}

static bool has_same_access(const struct version *old, const struct version *new)
{
	return old->mode == new->mode && old->uid == new->uid && old->gid == new->gid;
}

static bool is_same_file(const struct version *old, const struct version *new)
{
	return !memcmp(&old->file, &new->file, sizeof(old->file));
}

bool versions_look_different(const struct version *old, const struct version *new)
{
	return !is_same_file(old, new) || !has_same_access(old, new) || old->size != new->size ||
	       old->mtime_ns != new->mtime_ns;
}

static bool is_unchanged(const struct version *old, const struct version *new)
{
	return !versions_look_different(old, new) && old->ctime_ns &&
	       old->ctime_ns == new->ctime_ns;
}

/* An overlay keeps its own copy of a file's size and mode, which only a new inode renews. */
static bool needs_new_node(const struct node *node, const struct version *new)
{
	const struct version *old = &node->version;

	if (node->type != (new->mode &S_IFMT))
		return true;
	if (node->type == S_IFREG)
		return !is_same_file(old, new) || !has_same_access(old, new) ||
		       old->size != new->size;
	return node->type != S_IFDIR && !is_unchanged(old, new);
}

/*
 * Whoever has the file open keeps it. A directory becomes empty, and stays listed until the agent
 * has removed it: if the overlay cannot let go of it, it must see it again when it comes back.
 */
static void remove_from_root(struct server *server, struct node *node)
{
	if (node->nr_open)
		node->parent->is_kept = true;
	node->is_gone = true;
	node->is_kept = false;
	if (node->type == S_IFDIR)
		node_close(&server->nodes, node);
	else
		node_unlist(&server->nodes, node);
}

static int open_now(struct nodes *nodes, struct node *node, struct stat *status)
{
	if (node->parent)
		return nodes_open(nodes, node->parent, node->name, status);
	return checked(fstat(node->fd, status) ? -1 : dup(node->fd));
}

static void check(void *context, struct node *node)
{
	struct server *server = context;
	bool is_root = server->share->is_root;
	struct stat status = { 0 };

	/* What the guest has not heard of for twice the timeout, it will look up anyway. */
	if (is_root ? !node->is_listed : now_ms() - node->told_ms > 2 * SHARE_TIMEOUT_MS)
		return;
	server_trim(server);

	int fd = open_now(&server->nodes, node, &status);
	struct version old = is_root ? node->version : node->told, new = version_of(&status);

	if (fd < 0 || (is_root ? needs_new_node(node, &new) : !is_file(node->file, &status))) {
		close_fd(fd);
		/* The agent may have had to leave a directory for later. */
		if (!node->is_gone || node->nr_lookups)
			report(server, node, FS_CHANGE_NAME);
		if (is_root && node->parent)
			remove_from_root(server, node);
		return;
	}
	if (node->type == S_IFDIR && !has_same_access(&old, &new))
		report(server, node, FS_CHANGE_ACCESS);
	else if (node->is_gone || !is_unchanged(&old, &new))
		report(server, node, FS_CHANGE_STATUS);
	node->version = node->told = new;
	node->is_gone = false;
	/* With the descriptor, the command gets the old file whole if the host now replaces it. */
	if (is_root)
		node_set_fd(&server->nodes, node, fd, &status);
	else
		close(fd);
}

int revalidate_files(struct server *server, size_t room)
{
	struct codec *list = &server->changes;

	if (!list->bytes) {
		if (server->mount_error)
			revalidate_mounts(server);

		int ret = server->mount_error
				  ? server->mount_error
				  : node_fd(&server->nodes, nodes_at(&server->nodes, 0));

		if (ret < 0)
			return ret;
		server->is_checked = true;
		server->is_unused = server->is_released = false;
		server->nodes.follows_names = server->share->is_root;
		nodes_walk(&server->nodes, check, server);
	}

	size_t size = MIN(list->used - server->changes_sent, MIN(room, FS_CHANGES_BYTES));

	if (size)
		memcpy(server->reply, list->bytes + server->changes_sent, size);
	server->changes_sent += size;
	if (size < FS_CHANGES_BYTES) {
		free(list->bytes);
		*list = (struct codec){ 0 };
		server->changes_sent = 0;
	}
	return (int)size;
}

void revalidate_removed(struct server *server, const char *path, size_t size)
{
	char *copy = must(strndup(path, size)), *rest = copy;
	struct node *node = nodes_at(&server->nodes, 0);

	for (const char *name; node && (name = strsep(&rest, "/"));)
		if (*name)
			node = nodes_find_name(&server->nodes, node, name);
	if (node && node->is_gone)
		node_unlist(&server->nodes, node);
	free(copy);
}

/* Linux knows where a descriptor's file is now, even if the host has renamed it. */
static int open_in(int top, const struct node *node, struct stat *status)
{
	char path[PATH_MAX + 1] = ".";
	int fd = readlinkat(AT_FDCWD, FD_PATH(node->fd), path + 1, PATH_MAX - 1) < 0
			 ? -1
			 : openat(top, path, O_PATH | O_NOFOLLOW | O_CLOEXEC);

	if (fd >= 0 && (fstat(fd, status) || !is_file(node->file, status)))
		close_and_clear(&fd);
	return fd;
}

/* An open file that has no name any more stays where it is, and keeps the old mounts alive. */
static void move_to_new_mounts(struct nodes *nodes, struct node *node, int top)
{
	struct stat status;
	int fd = open_in(top, node, &status);

	if (fd >= 0)
		node_set_fd(nodes, node, fd, &status);
	else if (!node->nr_open)
		node_close(nodes, node);
}

void revalidate_mounts(struct server *server)
{
	struct node *top = nodes_at(&server->nodes, 0);
	int fd = tree_open(&server->tree);

	/* If the share's path leads elsewhere now, the guest keeps what it has. */
	server->mount_error = fd == -ESTALE || fd == -ENOENT ? 0 : MIN(fd, 0);
	if (fd < 0)
		return;
	for (uint64_t number = 1; number < server->nodes.size; number++) {
		struct node *node = nodes_at(&server->nodes, number);

		if (node && node->fd >= 0)
			move_to_new_mounts(&server->nodes, node, fd);
	}
	close_fd(top->fd);
	top->fd = fd;
	files_reopen(server);
}
