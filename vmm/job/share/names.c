/* Finding, making, moving and removing the entries of directories. */
#include <fcntl.h>
#include <limits.h>
#include <unistd.h>

#include "vmm/job/share/server.h"

static bool is_submount(const struct share *share, const struct stat *status, bool read_only)
{
	for (unsigned i = 0; i < share->nr_submounts; i++)
		if (is_file(share->submounts[i].directory, status) &&
		    share->submounts[i].read_only >= read_only)
			return true;
	return false;
}

static void describe(struct server *server, struct node *node, struct fuse_entry_param *entry)
{
	entry->ino = (uint64_t)server->share->id << FS_SERVER_SHIFT | node->number;
	entry->generation = node->generation;
	entry->attr_timeout = entry->entry_timeout = attributes_tell(server, node, &entry->attr);
	/* In a share, a node has one name, and no other is checked for changes. */
	if (!server->share->is_root && node->type != S_IFDIR && entry->attr.st_nlink > 1)
		entry->entry_timeout = 0;
	attributes_present(server, node, &entry->attr);
}

/* Takes over fd. */
static struct node *count_lookup(struct server *server, struct node *parent, const char *name,
				 int fd, const struct stat *status, bool is_new)
{
	struct node *node = nodes_look_up(&server->nodes, parent, name, fd, status, is_new);

	node->read_only |= parent->read_only || is_submount(server->share, status, true);
	node->is_kept |= !node->read_only && node->file.device != parent->file.device;
	return node;
}

int names_look_up(struct server *server, struct node *parent, const char *name,
		  struct fuse_entry_param *entry)
{
	struct nodes *nodes = &server->nodes;
	struct node *node = nodes->follows_names ? nodes_find_name(nodes, parent, name) : NULL;
	int ret;

	if (node && node->nr_lookups && !node->is_gone) {
		ret = node_status(nodes, node, &entry->attr);
		node->nr_lookups += !ret;
	} else if ((ret = nodes_open(nodes, parent, name, &entry->attr)) >= 0) {
		node = count_lookup(server, parent, name, ret, &entry->attr, false);
	}
	if (ret < 0)
		return ret;
	describe(server, node, entry);
	return 0;
}

int names_adopt(fuse_req_t request, struct node *parent, const char *name, int unnamed, mode_t mode,
		struct fuse_entry_param *entry)
{
	const struct fuse_ctx *user = fuse_req_ctx(request);
	struct server *server = fuse_req_userdata(request);
	int fd = unnamed < 0 ? nodes_open(&server->nodes, parent, name, &entry->attr)
			     : checked(fstat(unnamed, &entry->attr)
					       ? -1
					       : open(FD_PATH(unnamed), O_PATH | O_CLOEXEC));
	struct stat directory;

	if (fd < 0)
		return fd;

	struct node *node = count_lookup(server, parent, name, fd, &entry->attr, true);
	bool is_given =
		(user->uid || user->gid || parent->has_owner) && !fstat(parent->fd, &directory);
	/* Linux drops these bits when the owner changes, or if the group is not one of ours. */
	bool has_set_id = node->type == S_IFREG && (mode & (S_ISUID | S_ISGID));

	if (is_given) {
		attributes_present(server, parent, &directory);
		has_set_id &= !attributes_set_owner(server, node, user->uid,
						    directory.st_mode & S_ISGID ? directory.st_gid
										: user->gid);
	}
	if (has_set_id)
		attributes_set_mode(server, node, mode);
	if (is_given || has_set_id)
		fstat(node->fd, &entry->attr);
	describe(server, node, entry);
	return 0;
}

int names_directory(struct server *server, fuse_ino_t id, const char *name, enum intent intent,
		    struct node **directory)
{
	int fd = server_node(server, id, intent, directory);

	if (fd >= 0 && (!*name || strchr(name, '/') || !strcmp(name, ".") || !strcmp(name, "..")))
		return -EINVAL;
	return fd >= 0 && (*directory)->type != S_IFDIR ? -ENOTDIR : fd;
}

void names_forget(struct server *server, fuse_ino_t id, uint64_t count)
{
	struct node *node =
		nodes_at(&server->nodes, id ^ (uint64_t)server->share->id << FS_SERVER_SHIFT);

	if (node) {
		node->nr_lookups = excess(node->nr_lookups, count);
		node_release(&server->nodes, node);
	}
}

static void reply_entry(fuse_req_t request, int ret, const struct fuse_entry_param *entry)
{
	if (ret < 0)
		reply_status(request, ret);
	else
		fuse_reply_entry(request, entry);
}

static void look_up(fuse_req_t request, fuse_ino_t id, const char *name)
{
	struct server *server = fuse_req_userdata(request);
	struct node *top = nodes_at(&server->nodes, 0), *parent;
	struct fuse_entry_param entry = { 0 };
	int ret;

	if (id == FUSE_ROOT_ID) {
		server->is_claimed = true;
		ret = node_status(&server->nodes, top, &entry.attr);
		describe(server, top, &entry);
	} else if ((ret = names_directory(server, id, name, TO_READ, &parent)) >= 0) {
		ret = names_look_up(server, parent, name, &entry);
	}
	reply_entry(request, ret, &entry);
}

static void forget(fuse_req_t request, fuse_ino_t id, uint64_t count)
{
	names_forget(fuse_req_userdata(request), id, count);
	fuse_reply_none(request);
}

/* target is for a symbolic link. */
static void make(fuse_req_t request, fuse_ino_t id, const char *name, mode_t mode,
		 const char *target)
{
	struct fuse_entry_param entry = { 0 };
	struct node *parent;
	int ret = names_directory(fuse_req_userdata(request), id, name, TO_CHANGE, &parent);

	if (ret >= 0 && target)
		ret = checked(symlinkat(target, ret, name));
	else if (ret >= 0 && S_ISDIR(mode))
		ret = checked(mkdirat(ret, name, mode & ALLPERMS));
	else if (ret >= 0 && (S_ISREG(mode) || S_ISFIFO(mode) || S_ISSOCK(mode)))
		ret = checked(mknodat(ret, name, mode, 0));
	else if (ret >= 0)
		ret = -EPERM;
	reply_entry(request, ret ? ret : names_adopt(request, parent, name, -1, mode, &entry),
		    &entry);
}

static void make_node(fuse_req_t request, fuse_ino_t id, const char *name, mode_t mode,
		      dev_t device)
{
	(void)device;
	make(request, id, name, mode, NULL);
}

static void make_directory(fuse_req_t request, fuse_ino_t id, const char *name, mode_t mode)
{
	make(request, id, name, S_IFDIR | (mode & ALLPERMS), NULL);
}

static void make_symlink(fuse_req_t request, const char *target, fuse_ino_t id, const char *name)
{
	make(request, id, name, S_IFLNK, target);
}

static void make_link(fuse_req_t request, fuse_ino_t id, fuse_ino_t parent_id, const char *name)
{
	struct server *server = fuse_req_userdata(request);
	struct fuse_entry_param entry = { 0 };
	struct node *node, *parent;
	int ret = server_node(server, id, TO_CHANGE, &node);

	if (ret >= 0)
		ret = names_directory(server, parent_id, name, TO_CHANGE, &parent);
	if (ret >= 0)
		ret = checked(linkat(AT_FDCWD, FD_PATH(node->fd), ret, name, AT_SYMLINK_FOLLOW));
	reply_entry(request, ret ? ret : names_look_up(server, parent, name, &entry), &entry);
}

/*
 * For a name that is about to go. A program may still have the file as its working directory, or
 * through another link, so its node gets a descriptor now.
 */
static int prepare_removal(struct server *server, fuse_ino_t id, const char *name,
			   struct node **parent)
{
	int fd = names_directory(server, id, name, TO_CHANGE, parent);
	struct stat status;

	if (fd < 0 || fstatat(fd, name, &status, AT_SYMLINK_NOFOLLOW))
		return fd;
	if (is_submount(server->share, &status, false) || is_file(server->share->hidden, &status))
		return -EBUSY;

	struct node *node = nodes_find(&server->nodes, &status);

	if (node && node->nr_lookups)
		node_fd(&server->nodes, node);
	return fd;
}

static void remove_entry(fuse_req_t request, fuse_ino_t id, const char *name, int flags)
{
	struct node *parent;
	int fd = prepare_removal(fuse_req_userdata(request), id, name, &parent);

	reply_status(request, fd < 0 ? fd : checked(unlinkat(fd, name, flags)));
}

static void remove_file(fuse_req_t request, fuse_ino_t id, const char *name)
{
	remove_entry(request, id, name, 0);
}

/* Removing the server's own directory releases it. */
static void remove_directory(fuse_req_t request, fuse_ino_t id, const char *name)
{
	struct server *server = fuse_req_userdata(request);

	if (id != FUSE_ROOT_ID) {
		remove_entry(request, id, name, AT_REMOVEDIR);
		return;
	}
	server->is_released = true;
	reply_status(request, server_is_held(server) ? -EBUSY : 0);
}

static void note_name(struct server *server, struct node *parent, const char *name)
{
	struct stat status;
	struct node *node = fstatat(parent->fd, name, &status, AT_SYMLINK_NOFOLLOW)
				    ? NULL
				    : nodes_find(&server->nodes, &status);

	if (node)
		node_set_name(&server->nodes, node, parent, name);
}

static void move(fuse_req_t request, fuse_ino_t id, const char *name, fuse_ino_t new_id,
		 const char *new_name, unsigned flags)
{
	struct server *server = fuse_req_userdata(request);
	struct node *from, *to;
	int ret = flags & ~(RENAME_NOREPLACE | RENAME_EXCHANGE)
			  ? -EINVAL
			  : prepare_removal(server, id, name, &from);

	if (ret >= 0)
		ret = prepare_removal(server, new_id, new_name, &to);
	if (ret >= 0)
		ret = checked(renameat2(from->fd, name, to->fd, new_name, flags));
	if (!ret) {
		/* A guest may have forgotten it, and then only the moved file has kept it. */
		from->nr_children++;
		note_name(server, to, new_name);
		note_name(server, from, name);
		from->nr_children--;
		node_release(&server->nodes, from);
	}
	reply_status(request, ret);
}

static void read_link(fuse_req_t request, fuse_ino_t id)
{
	char target[PATH_MAX] = "";
	struct node *node;
	int ret = server_node(fuse_req_userdata(request), id, TO_READ, &node);

	if (ret >= 0)
		ret = checked(readlinkat(ret, "", target, sizeof(target) - 1));
	if (ret < 0)
		reply_status(request, ret);
	else
		fuse_reply_readlink(request, target);
}

void names_add_operations(struct fuse_lowlevel_ops *ops)
{
	ops->lookup = look_up;
	ops->forget = forget;
	ops->mknod = make_node;
	ops->mkdir = make_directory;
	ops->symlink = make_symlink;
	ops->link = make_link;
	ops->unlink = remove_file;
	ops->rmdir = remove_directory;
	ops->rename = move;
	ops->readlink = read_link;
}
